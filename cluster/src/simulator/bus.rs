//! A cluster's bus, which delays, reorders and loses messages, and the connections of its jobs.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use almandine_core::UnixMillis;

use super::trace;
use super::world::World;
use crate::member::Member;
use crate::migration::{Export, Frame, Import, Next, Porter};

/// One side of a job, with the frames on their way to it.
struct Side {
    machine: usize,
    porter: Option<Box<dyn Porter>>,
    frames: VecDeque<Frame>,
}

#[derive(Default)]
pub struct Bus {
    /// By when they arrive: from where, to where, and what.
    letters: BTreeMap<(i64, u64), (usize, usize, Vec<u8>)>,
    count: u64,
    jobs: Vec<[Side; 2]>,
    /// How many messages in a hundred are lost, and how many are very late.
    pub mishaps: u8,
}

pub fn member(world: &mut World, machine: usize) -> Option<Arc<Member>> {
    world.process(machine)?.member.as_ref().map(|(member, _)| Arc::clone(member))
}

impl Bus {
    /// One turn of a machine's bus thread.
    pub fn serve(&mut self, world: &mut World, machine: usize) {
        let (Some(own), now) = (member(world, machine), UnixMillis::now().0) else { return };
        own.tick();
        for (_, (from, _, bytes)) in self.letters.extract_if(..(now + 1, 0), |_, (_, to, _)| *to == machine) {
            if world.network.reaches(from, machine) {
                own.receive(&bytes);
            }
        }
        let file = Arc::clone(&world.machines[machine].setup.cluster.as_ref().expect("it is a node").1);
        let mut save = |text: &[u8]| {
            *file.lock().unwrap() = text.to_vec();
            Ok(())
        };
        for (address, bytes) in own.flush(&mut save) {
            let (to, mut has_mishap) = (usize::from(address.port) - 1, || world.random.u8(..100) < self.mishaps);
            let (is_lost, is_late) = (has_mishap(), has_mishap());
            if !is_lost && world.machines[to].process.is_some() {
                self.count += 1;
                self.letters.insert(
                    (now + world.random.i64(0..if is_late { 1500 } else { 5 }), self.count),
                    (machine, to, bytes),
                );
            }
        }
        for (name, address) in own.update(|state| state.jobs.take_new(&state.council)) {
            let (target, id) = (usize::from(address.port) - 1, own.state().council.id());
            let export = Export::new(Arc::clone(&own), name).map(|export| Box::new(export) as _);
            let import = member(world, target).map(|target| Box::new(Import::new(target, id)) as _);
            self.jobs.push([(machine, export), (target, import)].map(|(machine, porter)| Side {
                machine,
                porter,
                frames: VecDeque::new(),
            }));
        }
    }

    /// One step of each side of each job, but for those on a machine that `sleeps`.
    pub fn carry(&mut self, world: &mut World, sleeps: Option<usize>) {
        for [one, other] in &mut self.jobs {
            let (own, far) = if world.random.bool() { (one, other) } else { (other, one) };
            let Some(porter) = own.porter.as_mut().filter(|_| Some(own.machine) != sleeps) else { continue };
            let is_reached = world.network.reaches(own.machine, far.machine);
            let count = if is_reached { world.random.usize(..4).min(own.frames.len()) } else { 0 };
            own.frames.drain(..count).for_each(|frame| porter.line().receive(Some(frame)));
            let next = porter.work();
            far.frames.extend(porter.line().output.drain(..));
            let is_broken =
                matches!(next, Next::Input(_)) && is_reached && far.porter.is_none() && own.frames.is_empty();
            if next == Next::End || is_broken {
                trace(|| format!("{}'s side of a job ends", own.machine));
                own.porter.take().expect("it has worked").line().close("the connection has failed");
            }
        }
        self.jobs.retain(|sides| sides.iter().any(|side| side.porter.is_some()));
    }

    /// Before a machine is killed.
    pub fn drop_jobs_of(&mut self, machine: usize) {
        self.jobs.iter_mut().flatten().filter(|side| side.machine == machine).for_each(|side| side.porter = None);
    }

    /// Breaks the connection of a job, with what was on its way.
    pub fn cut(&mut self) {
        let sides = self.jobs.pop().into_iter().flatten();
        sides.filter_map(|side| side.porter).for_each(|mut porter| porter.line().close("the connection has been cut"));
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }
}
