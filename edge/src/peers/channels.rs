//! One connection to each other cohort's control port, made when it is first needed.

use std::net::SocketAddr;

use foldhash::HashMap;
use parking_lot::Mutex;
use tidecache_api::ring::Member;
use tidecache_frontend::net::Network;
use tonic::transport::Channel;

pub struct Channels {
    pub network: Network,
    open: Mutex<HashMap<SocketAddr, Channel>>,
}

fn address_of(member: &Member) -> SocketAddr {
    member.address(member.ports.control)
}

impl Channels {
    pub fn new(network: Network) -> Self {
        Self { network, open: Mutex::default() }
    }

    pub fn to(&self, member: &Member) -> Channel {
        let address = address_of(member);
        let mut open = self.open.lock();
        open.entry(address).or_insert_with(|| self.network.bulk_channel(address)).clone()
    }

    /// Closes the connections to all but these members.
    pub fn retain(&self, members: &[Member]) {
        self.open.lock().retain(|address, _| members.iter().any(|it| address_of(it) == *address));
    }
}
