//! Entry points for the fuzz targets and micro-benchmarks. Not a public API.

pub mod fuzz;
pub mod warm;
