//! Starts and talks to servers for Almandine's tests and benchmarks.
