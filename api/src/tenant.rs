//! Whose a request is, and which keys it can see.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// The most tenants of a cluster.
pub const MAX_TENANTS: usize = 64;

/// Each key space has this many databases, which Redis clients choose among with `SELECT`.
pub const DATABASES: u8 = 16;

/// What the cluster's own clients and their key space are called. No tenant can have this name.
pub const OWN_NAME: &str = "default";

/// Why a request past a tenant's limit is refused.
pub const OVER_RATE: &str = "the tenant is over its requestsPerSecond";

/// Why a request of a tenant that has left the spec is refused.
pub const TENANT_REMOVED: &str = "the tenant has been removed";

/// The upper ends of the classes in which ripples are counted. One more class has the rest.
pub const RIPPLE_BOUNDS: [u64; 8] = [0, 1, 2, 4, 8, 16, 64, 256];

/// A tenant, by the hash of its name.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct TenantId(u64);

/// A key space, by the hash of its name. The same key in two of them is two entries, in one slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeySpace(u64);

impl TenantId {
    /// Clients with the cluster's own credentials, or with none.
    pub const OWN: Self = Self(0);

    pub fn named(name: &str) -> Self {
        Self(number_for(name))
    }

    #[inline]
    pub fn number(self) -> u64 {
        self.0
    }
}

impl KeySpace {
    /// The key space of [`TenantId::OWN`].
    pub const OWN: Self = Self(0);

    pub fn named(name: &str) -> Self {
        Self(number_for(name))
    }

    /// The key space of one of its databases. Database 0 is the key space itself.
    #[inline]
    pub fn in_database(self, database: u8) -> Self {
        Self(self.0 ^ u64::from(database % DATABASES))
    }

    /// Whether the two are databases of one key space.
    #[inline]
    pub fn is_sibling_of(self, other: Self) -> bool {
        self.0 ^ other.0 < u64::from(DATABASES)
    }

    /// What all the databases of a key space have in common.
    #[inline]
    pub fn family(self) -> u64 {
        self.0 / u64::from(DATABASES)
    }

    /// What to mix into the hashes of its keys.
    #[inline]
    pub fn salt(self) -> u64 {
        self.0
    }
}

fn number_for(name: &str) -> u64 {
    xxh3_64(name.as_bytes()).max(1)
}
