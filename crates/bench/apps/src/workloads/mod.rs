//! A module for each line of `list.rs`.

pub mod html;
pub mod hyper;
pub mod json;
pub mod rayon;
pub mod regex;
pub mod rhai;
pub mod search;
pub mod syn;
pub mod tokio;
pub mod toml;
