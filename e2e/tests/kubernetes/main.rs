//! The operator on a real Kubernetes cluster.

mod changes;
mod chart;
mod disks;
mod elastic;
mod faults;
mod geo;
mod identity;
mod objects;
mod operations;
mod platforms;
mod scaling;
mod sizing;
mod tenants;
mod validation;
