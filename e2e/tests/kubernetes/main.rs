//! The operator on a real Kubernetes cluster.

mod changes;
mod objects;
mod scaling;
mod validation;
