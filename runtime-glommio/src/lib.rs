//! Almandine's runtime adapter for glommio.
