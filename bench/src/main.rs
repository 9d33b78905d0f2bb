//! Almandine's load generator.
fn main() {}
