//! A sketch of the keys that have been evicted lately. One that comes back soon was worth keeping.

use crate::KeyHash;

const BITS: u32 = 12;
const MASK: u64 = (1 << BITS) - 1;
const PRINTS: u32 = u64::BITS / BITS;

/// A word for each bucket of the index, with prints of the last five keys that have left it: about as many as it holds.
#[derive(Default)]
pub struct Ghosts(Vec<u64>);

impl Ghosts {
    /// Forgets everything if the index has doubled, or has been replaced by a smaller one. It keeps to about `most` words.
    pub fn fit(&mut self, buckets: usize, most: usize) {
        let len = 1 << buckets.min(most).ilog2();
        // So a `most` that wavers about a power of two costs nothing.
        if self.0.len() != len && (most >= buckets || self.0.len() != 2 * len) {
            self.0 = vec![0; len];
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// The chain's word, and its print, which is not 0.
    fn find(&mut self, chain: KeyHash) -> (&mut u64, u64) {
        let place = chain.0 as usize & (self.0.len() - 1);
        (&mut self.0[place], (chain.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - BITS)).max(1))
    }

    pub fn note(&mut self, chain: KeyHash) {
        let (word, print) = self.find(chain);
        *word = *word << BITS | print;
    }

    /// Whether the chain has been noted. It no longer is afterwards.
    pub fn take(&mut self, chain: KeyHash) -> bool {
        let (word, print) = self.find(chain);
        let shift = (0..PRINTS).map(|number| number * BITS).find(|shift| *word >> shift & MASK == print);
        shift.inspect(|shift| *word &= !(MASK << shift)).is_some()
    }
}

#[cfg(test)]
#[test]
fn a_bucket_remembers_its_last_five_keys_once_each() {
    let mut ghosts = Ghosts::default();
    ghosts.fit(4, 4);
    let chains = [1, 2, 3, 4, 5, 6].map(|tag| KeyHash(tag << 14 | 2));
    chains.into_iter().for_each(|chain| ghosts.note(chain));
    assert_eq!(chains.map(|chain| ghosts.take(chain)), [false, true, true, true, true, true]);
    assert_eq!(chains.map(|chain| ghosts.take(chain)), [false; 6]);
}
