//! The operator on a real Kubernetes cluster.

mod changes;
mod chart;
mod disks;
mod elastic;
mod faults;
mod geo;
mod objects;
mod operations;
mod scaling;
mod sizing;
mod tenants;
mod validation;
