//! loom models of Almandine's store.
