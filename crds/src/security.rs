//! Who may connect, and how. The doc comments are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Opaque,
    validate::{self, edge as rules},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [validate::anonymous_or_secret_cel()]))]
pub struct Security {
    /// Serve clients that have no credentials.
    pub allow_anonymous: bool,
    /// A Secret with the password that clients must give, and perhaps username and
    /// previousPassword. By default the operator makes one, named NAME-credentials.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SECRET.regex))]
    pub credentials_secret: String,
    /// A Secret with tls.crt and tls.key, with which every client port speaks only TLS.
    #[schemars(length(max = rules::MAX_TEXT_CHARS), regex(pattern = rules::SECRET.regex))]
    pub tls_secret: String,
    /// Whether the cluster's own parts use mutual TLS. It cannot be changed later.
    #[schemars(extend("x-kubernetes-validations" = [validate::immutable_cel()]))]
    pub mutual_tls: bool,
    /// Whether /api/status on the admin port asks for the cluster's password, as the console does.
    pub protect_status: bool,
    /// Have the network refuse what is not listed.
    pub network_policy: NetworkPolicy,
}

impl Default for Security {
    fn default() -> Self {
        Self {
            allow_anonymous: false,
            credentials_secret: String::new(),
            tls_secret: String::new(),
            mutual_tls: true,
            protect_status: false,
            network_policy: NetworkPolicy::default(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NetworkPolicy {
    /// Whether the operator creates one.
    pub enabled: bool,
    /// Who may reach the client ports, as in a NetworkPolicy's `from`. By default, the pods of
    /// this namespace.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub clients: Vec<Opaque>,
    /// Who else may reach the admin port, such as Prometheus.
    #[schemars(length(max = validate::MAX_LIST_ENTRIES))]
    pub monitors: Vec<Opaque>,
}
