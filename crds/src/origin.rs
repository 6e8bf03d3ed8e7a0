//! Where a bucket's data is, and how to reach it. The doc comments are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::validate::edge as rules;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rules::one_identity_cel()]))]
pub struct Origin {
    /// s3://BUCKET or s3://BUCKET/PREFIX. Under tidecache dev, file://FOLDER too.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), extend("x-kubernetes-validations" = [rules::S3_URL.cel()]))]
    pub url: String,
    /// The store's http or https address. Empty is AWS.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub endpoint: String,
    /// The region that requests are signed for.
    #[serde(default = "default_region")]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::REGION.regex))]
    pub region: String,
    /// A Secret with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps AWS_SESSION_TOKEN. With no
    /// credentials of any kind, requests are not signed.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SECRET.regex))]
    pub credentials_secret: String,
    /// Exchanges the pod's service account token for short-lived keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub web_identity: Option<WebIdentity>,
    /// Takes short-lived keys from the URL in the pod's AWS_CONTAINER_CREDENTIALS_FULL_URI, which EKS
    /// Pod Identity sets.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub container_credentials: bool,
    /// A Secret with ca.crt. The store and its token service are then checked against that too.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SECRET.regex))]
    pub ca_secret: String,
    /// An http or https proxy for the store and its token service. HTTPS_PROXY is never read.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub proxy: String,
    /// Names the bucket in the host, as in lake.s3.example.com, and not in the path.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub virtual_hosted: bool,
}

impl Origin {
    /// How many sources of credentials it names. At most one is valid.
    pub fn identities(&self) -> usize {
        usize::from(!self.credentials_secret.is_empty())
            + usize::from(self.web_identity.is_some())
            + usize::from(self.container_credentials)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WebIdentity {
    /// The role to assume, such as arn:aws:iam::123456789012:role/cache.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ROLE.regex))]
    pub role_arn: String,
    /// Whom the token is issued for.
    #[serde(default = "default_audience")]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::AUDIENCE.regex))]
    pub audience: String,
    /// The token service's http or https address. Empty is AWS's, in the origin's region.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub sts_endpoint: String,
}

impl WebIdentity {
    /// The folder of the tokens, beside those of Secrets. No Secret can have this name.
    pub const FOLDER: &str = "_tokens";

    /// The token's file in that folder.
    pub fn file_name(&self) -> String {
        self.audience.replace('/', "%")
    }
}

fn default_audience() -> String {
    "sts.amazonaws.com".to_owned()
}

fn default_region() -> String {
    "us-east-1".to_owned()
}
