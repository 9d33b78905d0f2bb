//! Almandine's store, and the trait that its runtimes implement.
