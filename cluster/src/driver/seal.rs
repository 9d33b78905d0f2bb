//! The frames of the bus, and the proof that their sender knows the cluster's secret.
//!
//! ```text
//! caller: hello (who, what for, a nonce)   called: a nonce   caller: an empty sealed frame   called: the same
//! ```
//!
//! A frame is its length, its bytes, and once both nonces are known, an HMAC of its number and its bytes. The keys come from the
//! secret and the nonces, so no frame passes on another connection, in another place, or in the other direction.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use ring::hmac::{self, HMAC_SHA256, Key};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use crate::council::{Id, decode, encode};

/// With the version of all that the bus carries.
const MAGIC: [u8; 16] = *b"ALMANDINE BUS 1\n";

const TAG_BYTES: usize = 32;

/// No frame is longer until the other side has proved itself.
const GREETING_BYTES: u64 = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Purpose {
    Council,
    Post,
    Blocks,
}

impl Purpose {
    /// Only the council's are taken from a node that is no member. A block has at least one whole key.
    fn longest_frame(self) -> u64 {
        match self {
            Self::Council => 16 << 20,
            Self::Post => 2 << 30,
            Self::Blocks => 1 << 40,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Hello([u8; 16], Id, Purpose, [u8; 16]);

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has given random bytes since the store opened");
    bytes
}

pub struct Seal {
    secret: Key,
    is_caller: bool,
    /// The caller's, once it is known.
    hello: Vec<u8>,
    /// For what is sent and for what comes, each with the number of its next frame.
    keys: Option<[(Key, u64); 2]>,
    pub caller: Option<(Id, Purpose)>,
    pub is_proven: bool,
}

impl Seal {
    /// With `caller`, this side is that, and its hello goes to `output`.
    pub fn new(secret: &str, caller: Option<(Id, Purpose)>, output: &mut BytesMut) -> Self {
        let hello = caller.map(|(id, purpose)| encode(&Hello(MAGIC, id, purpose, random()))).unwrap_or_default();
        let secret = Key::new(HMAC_SHA256, secret.as_bytes());
        let mut seal =
            Self { secret, is_caller: caller.is_some(), hello: hello.clone(), keys: None, caller, is_proven: false };
        if seal.is_caller {
            seal.write(&[&hello], output);
        }
        seal
    }

    pub fn write(&mut self, parts: &[&[u8]], output: &mut BytesMut) {
        output.put_u64_le(parts.iter().map(|part| part.len() as u64).sum());
        parts.iter().for_each(|part| output.extend_from_slice(part));
        if let Some([(key, number), _]) = &mut self.keys {
            let mut context = hmac::Context::with_key(key);
            [&number.to_le_bytes()[..]].iter().chain(parts).for_each(|part| context.update(part));
            output.extend_from_slice(context.sign().as_ref());
            *number += 1;
        }
    }

    fn agree(&mut self, nonce: &[u8]) {
        let key = |is_callers: bool| {
            let material = hmac::sign(&self.secret, &[&[u8::from(is_callers)], &self.hello[..], nonce].concat());
            (Key::new(HMAC_SHA256, material.as_ref()), 0)
        };
        self.keys = Some([key(self.is_caller), key(!self.is_caller)]);
    }

    /// Takes the next frame off `input`, and answers the greetings. No length reserves memory before its bytes have come.
    pub fn read(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> Result<Option<Bytes>, &'static str> {
        const STRANGE: &str = "it is no node of this version of Almandine's, or only one side has tls-cluster";
        while let Some(len) = input.first_chunk().copied().map(u64::from_le_bytes) {
            if len
                > self.caller.filter(|_| self.is_proven).map_or(GREETING_BYTES, |(_, purpose)| purpose.longest_frame())
            {
                return Err(STRANGE);
            }
            let (len, tag_bytes) = (len as usize, if self.keys.is_some() { TAG_BYTES } else { 0 });
            if input.len() < 8 + len + tag_bytes {
                break;
            }
            let mut frame = input.split_to(8 + len + tag_bytes);
            if let Some([_, (key, number)]) = &mut self.keys {
                frame[..8].copy_from_slice(&number.to_le_bytes());
                let wrong =
                    if self.is_proven { "a frame has been changed on its way" } else { "it has another secret" };
                hmac::verify(key, &frame[..8 + len], &frame[8 + len..]).map_err(|_| wrong)?;
                *number += 1;
            }
            frame.advance(8);
            frame.truncate(len);
            match (self.keys.is_some(), self.is_caller) {
                _ if self.is_proven => return Ok(Some(frame.freeze())),
                (false, true) => {
                    self.agree(&frame);
                    self.write(&[], output);
                }
                (false, false) => {
                    let Some(Hello(MAGIC, id, purpose, _)) = decode(&frame) else { return Err(STRANGE) };
                    let nonce = random::<16>();
                    (self.caller, self.hello) = (Some((id, purpose)), frame.to_vec());
                    self.write(&[&nonce], output);
                    self.agree(&nonce);
                }
                (true, true) => self.is_proven = true,
                (true, false) => {
                    self.is_proven = true;
                    self.write(&[], output);
                }
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn greet(secrets: [&str; 2]) -> Result<[Seal; 2], &'static str> {
        let (mut up, mut down) = Default::default();
        let mut caller = Seal::new(secrets[0], Some((Id::default(), Purpose::Post)), &mut up);
        let mut called = Seal::new(secrets[1], None, &mut down);
        for _ in 0..2 {
            called.read(&mut up, &mut down)?;
            caller.read(&mut down, &mut up)?;
        }
        assert!(caller.is_proven && called.is_proven);
        Ok([caller, called])
    }

    #[test]
    fn a_frame_passes_only_once_unchanged_and_on_its_own_connection() {
        assert_eq!(greet(["one", "other"]).err(), Some("it has another secret"));
        for at in 0..8 + 3 + TAG_BYTES {
            let ([mut caller, mut called], mut frame, mut ignored) =
                (greet(["same"; 2]).unwrap(), BytesMut::new(), BytesMut::new());
            caller.write(&[b"a", b"bc"], &mut frame);
            let mut changed = frame.clone();
            changed[at] ^= 1;
            assert!(!matches!(called.read(&mut changed, &mut ignored), Ok(Some(_))), "{at}");
            assert!(greet(["same"; 2]).unwrap()[1].read(&mut frame.clone(), &mut ignored).is_err());
            assert!(caller.read(&mut frame.clone(), &mut ignored).is_err());
            assert_eq!(called.read(&mut frame.clone(), &mut ignored), Ok(Some("abc".into())));
            assert!(called.read(&mut frame, &mut ignored).is_err());
        }
    }
}
