//! Almandine's runtime adapter for monoio.
