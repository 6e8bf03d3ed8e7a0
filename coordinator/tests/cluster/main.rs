//! Real coordinators and cohorts in one process, over loopback sockets.

mod api;
mod client;
mod elastic;
mod failures;
mod harness;
mod read_through;
mod streams;
