//! Commands.

use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] = &[];
