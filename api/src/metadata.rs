//! What a caller shows in the metadata of every call: a client its password, and a part of the
//! cluster the cluster's id, where the messages have no field for it.

use tonic::{
    Request, Status,
    metadata::{AsciiMetadataValue, errors::InvalidMetadataValue},
    service::Interceptor,
};

/// One key and its value. Used as an interceptor, it adds them to each call.
#[derive(Clone)]
pub struct CallMetadata {
    key: &'static str,
    value: Option<AsciiMetadataValue>,
}

impl CallMetadata {
    pub fn new(cluster_id: &str) -> Self {
        Self { key: "tidecache-cluster", value: cluster_id.parse().ok() }
    }

    /// The result is only for sending, since [`Self::check`] does not compare in constant time.
    pub(crate) fn bearer(password: Option<&str>) -> Result<Self, InvalidMetadataValue> {
        let value = password.map(|password| format!("Bearer {password}").parse());
        let mut value: Option<AsciiMetadataValue> = value.transpose()?;
        value.iter_mut().for_each(|value| value.set_sensitive(true));
        Ok(Self { key: "authorization", value })
    }

    /// An interceptor that refuses each call that lacks this metadata.
    pub fn check(self) -> impl Interceptor + Clone {
        move |request: Request<()>| {
            let is_ours = request.metadata().get(self.key) == self.value.as_ref();
            let foreign = || Status::failed_precondition("this cohort belongs to another cluster");
            is_ours.then_some(request).ok_or_else(foreign)
        }
    }
}

impl Interceptor for CallMetadata {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.value.clone().map(|value| request.metadata_mut().insert(self.key, value));
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_with_the_same_id_passes() {
        let signed = |id| CallMetadata::new(id).call(Request::new(())).unwrap();
        let calls = [signed("ours"), signed("theirs"), Request::new(())];
        assert_eq!(
            calls.map(|call| CallMetadata::new("ours").check().call(call).is_ok()),
            [true, false, false]
        );
    }
}
