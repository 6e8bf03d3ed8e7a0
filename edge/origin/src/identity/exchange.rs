//! One request for keys: to a token service, or to the container credentials endpoint.

use std::{
    net::IpAddr,
    path::Path,
    time::{Duration, SystemTime},
};

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use reqwest::{Client, RequestBuilder, Url};
use tidecache_s3::{Signer, escape_parameter, xml};

use crate::{Access, Code, Error, Identity, access::cause_of, error::shortened};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 6;
/// The agents of ECS and of EKS Pod Identity. A node's own metadata address is not among them.
const AGENTS: [&str; 3] = ["169.254.170.2", "169.254.170.23", "fd00:ec2::23"];

pub struct Exchange {
    identity: Identity,
    url: String,
    client: Client,
}

/// Whether a token may be sent there: over TLS, or in the clear to this node's agent.
fn is_trusted(url: &str) -> bool {
    let Ok(url) = Url::parse(url) else { return false };
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    match host.parse::<IpAddr>() {
        Ok(address) => address.is_loopback() || AGENTS.contains(&host),
        Err(_) => url.scheme() == "https" || host == "localhost",
    }
}

async fn token_in(file: &Path) -> Result<String, String> {
    let text = tokio::fs::read_to_string(file).await;
    let text = text.map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    Ok(text.trim().to_owned())
}

impl Exchange {
    pub fn new(identity: &Identity, access: &Access, region: &str) -> Result<Self, Error> {
        let url = match identity {
            Identity::Web { sts_endpoint, .. } if sts_endpoint.is_empty() => {
                format!("https://sts.{region}.amazonaws.com")
            }
            Identity::Web { sts_endpoint, .. } => sts_endpoint.clone(),
            Identity::Container { url, .. } if is_trusted(url) => url.clone(),
            Identity::Container { .. } => {
                let reason = "containerCredentials needs AWS_CONTAINER_CREDENTIALS_FULL_URI to name a \
                              host over https, loopback, or the agent of EKS or ECS";
                return Err(Error::misconfigured(Code::InvalidArgument, reason));
            }
        };
        // A proxy cannot reach this node's agent.
        let proxy = access.proxy.clone().filter(|_| matches!(identity, Identity::Web { .. }));
        let client = Access { proxy, ..access.clone() }.client(&url)?;
        Ok(Self { identity: identity.clone(), url, client })
    }

    /// New keys, and when they expire.
    pub async fn issue(&self) -> Result<(Signer, SystemTime), Error> {
        self.ask().await.map_err(|reason| {
            let reason = shortened(&reason);
            Error::local(format_args!("the origin has no credentials: {reason}"))
        })
    }

    async fn ask(&self) -> Result<(Signer, SystemTime), String> {
        match &self.identity {
            Identity::Web { role_arn, token_file, .. } => {
                let form = format!(
                    "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleSessionName=tidecache\
                     &RoleArn={}&WebIdentityToken={}",
                    escape_parameter(role_arn),
                    escape_parameter(&token_in(token_file).await?),
                );
                let request = self.client.post(&self.url).body(form);
                let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
                let answer = answer_to(request).await?;
                let root =
                    xml::parse_nested(&answer, "AssumeRoleWithWebIdentityResponse", MAX_DEPTH);
                let result = root.iter().flat_map(|it| it.all("AssumeRoleWithWebIdentityResult"));
                let keys = result.flat_map(|it| it.all("Credentials")).next();
                keys_in(|name| keys?.field(name), "SessionToken")
            }
            Identity::Container { token_file, .. } => {
                let mut request = self.client.get(&self.url);
                if let Some(file) = token_file {
                    request = request.header(AUTHORIZATION, token_in(file).await?);
                }
                let keys: serde_json::Value =
                    serde_json::from_slice(&answer_to(request).await?).unwrap_or_default();
                keys_in(|name| keys[name].as_str(), "Token")
            }
        }
    }
}

async fn answer_to(request: RequestBuilder) -> Result<Vec<u8>, String> {
    let unreachable = |error| format!("their issuer cannot be reached: {}", cause_of(error));
    let mut response = request.timeout(TIMEOUT).send().await.map_err(unreachable)?;
    let mut text = Vec::new();
    while let Some(part) = response.chunk().await.map_err(unreachable)? {
        text.extend_from_slice(&part);
        if text.len() > MAX_ANSWER_BYTES {
            return Err("their issuer has sent over 64 KiB".to_owned());
        }
    }
    if response.status().is_success() {
        return Ok(text);
    }
    // The issuer's message may quote the token, so only its code is shown.
    let root = xml::parse_nested(&text, "ErrorResponse", MAX_DEPTH);
    let code = root.iter().flat_map(|it| it.all("Error")).find_map(|it| it.field("Code"));
    Err(format!("their issuer answered {}", code.unwrap_or(response.status().as_str())))
}

fn keys_in<'a>(
    field: impl Fn(&'static str) -> Option<&'a str>,
    token_name: &'static str,
) -> Result<(Signer, SystemTime), String> {
    let lacks = |name: &str| format!("their issuer's answer has no valid {name}");
    let text =
        |name| field(name).map(str::trim).filter(|it| !it.is_empty()).ok_or_else(|| lacks(name));
    let signer = Signer {
        key_id: text("AccessKeyId")?.to_owned(),
        secret_key: text("SecretAccessKey")?.to_owned(),
        token: Some(text(token_name)?.to_owned()),
    };
    let expiry = text("Expiration")?.parse::<jiff::Timestamp>().map_err(|_| lacks("Expiration"))?;
    Ok((signer, expiry.into()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_token_goes_to_no_metadata_address_and_to_no_other_host_in_the_clear() {
        let trusted =
            ["http://169.254.170.23/v1", "http://[fd00:ec2::23]/", "https://issuer.example"];
        let others =
            ["", "http://169.254.169.254/", "https://169.254.169.254", "http://issuer.example"];
        assert!(trusted.into_iter().all(super::is_trusted));
        assert!(!others.into_iter().any(super::is_trusted));
    }
}
