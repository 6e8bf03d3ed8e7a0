//! The operator on a real Kubernetes cluster.

mod changes;
mod scaling;
mod validation;
