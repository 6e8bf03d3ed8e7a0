//! The cluster's id, on internal calls whose messages have no field for it.

use tonic::{Request, Status, metadata::AsciiMetadataValue, service::Interceptor};

const KEY: &str = "tidecache-cluster";

/// As an interceptor, it puts the id on a call.
#[derive(Clone)]
pub struct Badge(Option<AsciiMetadataValue>);

impl Badge {
    pub fn new(cluster_id: &str) -> Self {
        Self(cluster_id.parse().ok())
    }

    /// Refuses a call without it.
    pub fn check(self) -> impl Interceptor + Clone {
        move |request: Request<()>| {
            let is_ours = request.metadata().get(KEY) == self.0.as_ref();
            let foreign = || Status::failed_precondition("this cohort belongs to another cluster");
            is_ours.then_some(request).ok_or_else(foreign)
        }
    }
}

impl Interceptor for Badge {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.clone().map(|id| request.metadata_mut().insert(KEY, id));
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_with_the_same_id_passes() {
        let signed = |id| Badge::new(id).call(Request::new(())).unwrap();
        let calls = [signed("ours"), signed("theirs"), Request::new(())];
        assert_eq!(
            calls.map(|call| Badge::new("ours").check().call(call).is_ok()),
            [true, false, false]
        );
    }
}
