//! The scripts that a server knows by their SHA-1.
//!
//! Those from `SCRIPT LOAD` spread to every coordinator and cohort. Each has the time of its load,
//! and each tenant that of its last flush, so that servers agree in whatever order they hear.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use tidecache_api::{events::Event, tenant::TenantId};
use tidecache_lua::{Sha, sha_of};

pub const MAX_SCRIPT_BYTES: usize = 256 << 10;
/// What the loaded scripts of one tenant may take, and those of all.
const MAX_TENANT_BYTES: usize = 4 << 20;
const MAX_TOTAL_BYTES: usize = 16 << 20;
/// What a script takes beside its source, about.
const SCRIPT_BYTES: usize = 128;
/// The scripts from `EVAL` that a tenant keeps on one server. The oldest make way.
const MAX_EVALUATED: usize = 500;
const MAX_EVALUATED_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Scripts(BTreeMap<TenantId, OfTenant>);

#[derive(Default)]
struct OfTenant {
    loaded: BTreeMap<Sha, (Arc<[u8]>, u64)>,
    loaded_bytes: usize,
    flushed_at_us: u64,
    evaluated: BTreeMap<Sha, Arc<[u8]>>,
    evaluated_order: VecDeque<Sha>,
    evaluated_bytes: usize,
}

impl Scripts {
    pub fn get(&self, tenant: TenantId, sha: &Sha) -> Option<Arc<[u8]>> {
        let own = self.0.get(&tenant)?;
        own.loaded.get(sha).map(|it| &it.0).or_else(|| own.evaluated.get(sha)).cloned()
    }

    pub fn keep_evaluated(&mut self, tenant: TenantId, sha: Sha, source: &[u8]) {
        let own = self.0.entry(tenant).or_default();
        if own.evaluated.contains_key(&sha) {
            return;
        }
        own.evaluated.insert(sha, source.into());
        own.evaluated_order.push_back(sha);
        own.evaluated_bytes += source.len();
        while own.evaluated.len() > MAX_EVALUATED || own.evaluated_bytes > MAX_EVALUATED_BYTES {
            let oldest = own.evaluated_order.pop_front().and_then(|sha| own.evaluated.remove(&sha));
            own.evaluated_bytes -= oldest.map_or(0, |source| source.len());
        }
    }

    /// A time for a load or a flush that is after all that this server knows of, whatever its clock.
    pub fn next_time_us(&self, tenant: TenantId, now_us: u64) -> u64 {
        let times = self
            .0
            .get(&tenant)
            .into_iter()
            .flat_map(|own| own.loaded.values().map(|it| it.1).chain([own.flushed_at_us]));
        times.map(|time| time + 1).fold(now_us, u64::max)
    }

    /// Takes a load or a flush, and says whether it was news.
    pub fn learn(&mut self, event: &Event) -> Result<bool, String> {
        let total: usize = self.0.values().map(|own| own.loaded_bytes).sum();
        match *event {
            Event::Script(tenant, at_us, source) => {
                let own = self.0.entry(tenant).or_default();
                let sha = sha_of(source);
                let bytes = source.len() + SCRIPT_BYTES;
                if let Some((_, known_us)) = own.loaded.get_mut(&sha) {
                    return Ok(std::mem::replace(known_us, at_us.max(*known_us)) < at_us);
                }
                if at_us <= own.flushed_at_us {
                    return Ok(false);
                }
                if own.loaded_bytes + bytes > MAX_TENANT_BYTES || total + bytes > MAX_TOTAL_BYTES {
                    let [one, all] = [MAX_TENANT_BYTES >> 20, MAX_TOTAL_BYTES >> 20];
                    return Err(format!(
                        "loaded scripts have a limit of {one} MiB for a tenant, and {all} MiB for all; SCRIPT FLUSH makes room"
                    ));
                }
                own.loaded.insert(sha, (source.into(), at_us));
                own.loaded_bytes += bytes;
                Ok(true)
            }
            Event::ScriptsFlushed(tenant, at_us) => {
                let own = self.0.entry(tenant).or_default();
                let is_news = at_us > own.flushed_at_us;
                if is_news {
                    let mut loaded = std::mem::take(&mut own.loaded);
                    loaded.retain(|_, (_, loaded_us)| *loaded_us > at_us);
                    let loaded_bytes = loaded.values().map(|it| it.0.len() + SCRIPT_BYTES).sum();
                    *own = OfTenant {
                        loaded,
                        loaded_bytes,
                        flushed_at_us: at_us,
                        ..OfTenant::default()
                    };
                }
                Ok(is_news)
            }
            _ => Ok(false),
        }
    }

    /// All that a new peer needs to know.
    pub fn events(&self) -> impl Iterator<Item = Event<'_>> {
        self.0.iter().flat_map(|(&tenant, own)| {
            let loads = own
                .loaded
                .values()
                .map(move |(source, at_us)| Event::Script(tenant, *at_us, source));
            std::iter::once(Event::ScriptsFlushed(tenant, own.flushed_at_us)).chain(loads)
        })
    }
}
