//! A custom type: a bag, which counts how often it has each item. `BAG.ADD key item amount` and `BAG.COUNT key item`.

use std::collections::HashMap;

use almandine::extension::{Call, Command, Flags, KeyFlags, KeySpec, ObjectType, Outcome};

pub const ADD: Command = Command::new("bag.add", 4, add)
    .summary("Puts so many of an item into a bag, or takes them out, and returns how many it then has.")
    .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
    .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE])]);

pub const COUNT: Command = Command::new("bag.count", 3, count)
    .summary("Returns how many of an item a bag has.")
    .flags(&[Flags::READONLY, Flags::FAST])
    .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])]);

#[derive(Clone, Default)]
struct Bag {
    counts: HashMap<Vec<u8>, i64>,
    item_bytes: usize,
}

/// A change is an amount in eight bytes, and then an item.
fn change(item: &[u8], amount: i64) -> Vec<u8> {
    [&amount.to_le_bytes(), item].concat()
}

impl ObjectType for Bag {
    const NAME: &'static str = "bag";

    fn apply(&mut self, change: &[u8]) {
        let (amount, item) = change.split_first_chunk().expect("a change has an amount");
        let old = self.counts.remove(item).inspect(|_| self.item_bytes -= item.len());
        let count = old.unwrap_or(0).saturating_add(i64::from_le_bytes(*amount));
        if count > 0 {
            self.counts.insert(item.to_vec(), count);
            self.item_bytes += item.len();
        }
    }

    fn describe(&self, each: &mut dyn FnMut(&[u8])) {
        self.counts.iter().for_each(|(item, &count)| each(&change(item, count)));
    }

    fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    fn heap_bytes(&self) -> usize {
        self.counts.capacity() * size_of::<(Vec<u8>, i64)>() + self.item_bytes
    }
}

fn add(call: &mut Call<'_>) -> Outcome {
    let (key, change) = (call.key(1), change(call.args[2], call.integer(3)?));
    call.store.change::<Bag>(key, &change)?;
    count(call)
}

fn count(call: &mut Call<'_>) -> Outcome {
    let bag = call.store.object::<Bag>(call.key(1))?;
    call.reply.integer(bag.and_then(|bag| bag.counts.get(call.args[2]).copied()).unwrap_or(0));
    Ok(())
}
