//! RESP, Redis's wire format. Requests are the same in versions 2 and 3; replies differ.
//!
//! Nothing here does I/O or knows a command.

mod double;
mod guest;
mod inline;
mod number;
mod push;
mod reply;
mod request;
mod text;
mod token;
mod value;
mod words;

pub use double::{DoubleText, parse_double, parse_lenient_double};
pub use guest::guest_request;
pub use inline::unquote;
pub use number::parse_integer;
pub use push::Push;
pub use reply::{CHUNK_BYTES, Mark, Reply, Version};
pub use request::{Parsed, Parser, Partial, ProtocolError};
pub use text::until_nul;
pub use token::Token;
pub use value::{Framer, Value};
pub use words::Words;
