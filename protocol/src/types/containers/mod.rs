//! The parts that hashes, sets and sorted sets are built from.
