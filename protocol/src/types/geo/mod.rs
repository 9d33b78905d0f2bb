//! Places on the Earth, as the scores of a sorted set.
