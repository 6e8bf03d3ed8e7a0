//! One module for each command, or family of commands.

pub mod advise;
pub mod bench;
pub mod demo;
pub mod dev;
pub mod edge;
pub mod entries;
pub mod flush;
pub mod geo;
pub mod import;
pub mod load;
pub mod plan;
pub mod repair;
pub mod replay;
pub mod serve;
pub mod simulate;
pub mod site;
pub mod status;
pub mod validate;
pub mod volume;
