//! Measures allocators side by side: the code behind `cargo xtask bench` and `cargo xtask compare`.

pub mod commands;

mod chart;
mod libraries;
mod loader;
mod pairs;
mod process;
mod project;
mod race;
mod ratio;
mod rounds;
mod runners;
mod scores;
mod series;
mod stats;
mod suite;
mod table;
