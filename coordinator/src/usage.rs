//! Tells the operator how busy this coordinator is, so that it can scale the coordinators.

use rustix::time::{ClockId, clock_gettime};
use tidecache_api::{
    internal::{UsageRequest, UsageResponse, coordinator_server::Coordinator},
    lease,
};
use tonic::{Request, Response, Status};

pub struct Usage;

#[tonic::async_trait]
impl Coordinator for Usage {
    async fn usage(&self, _: Request<UsageRequest>) -> Result<Response<UsageResponse>, Status> {
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        Ok(Response::new(UsageResponse {
            cpu_us: cpu.tv_sec as u64 * 1_000_000 + cpu.tv_nsec as u64 / 1000,
            uptime_us: lease::uptime().as_micros() as u64,
        }))
    }
}
