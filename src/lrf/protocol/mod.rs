//! The messages of LoST and HELD, without I/O.

pub mod held;
pub mod lost;
#[cfg(test)]
mod tests;
