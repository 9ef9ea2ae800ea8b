//! Compares claims with the reference model.
