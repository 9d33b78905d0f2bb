//! Data on its way in and out: Redis's files and payloads, by bytes that are put together here.

mod files;
mod migrate;
mod payloads;
mod samples;
