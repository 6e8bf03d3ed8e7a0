//! The Secrets that the operator makes: clients' credentials, and the certificates with which a
//! cluster's parts know each other. It reads no other.

use std::{collections::BTreeMap, time::Duration};

use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::ResourceExt;
use rand::distr::{Alphanumeric, SampleString};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use tidecache_frontend::net::{INTERNAL_NAME, Network};

/// Annotation: when the certificate in the Secret is due to be replaced.
pub const RENEW_AT_ANNOTATION: &str = "tidecache.dev/renew-at";
/// The keys that pods are given. The authority's own key is not among them.
pub const MOUNTED_KEYS: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

const DAY: Duration = Duration::from_secs(86_400);
const VALID_DAYS: u32 = 365;
const RENEW_AFTER_DAYS: u32 = 240;
const PASSWORD_CHARS: usize = 32;

pub type Keys = BTreeMap<&'static str, String>;

pub fn new_credentials(username: &str) -> Keys {
    let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_CHARS);
    [("username", username.to_owned()), ("password", password)].into()
}

fn text(secret: &Secret, key: &str) -> Result<String, String> {
    let bytes =
        secret.data.as_ref().and_then(|data| data.get(key)).ok_or(format!("has no key {key}"))?;
    Ok(String::from_utf8_lossy(&bytes.0).into_owned())
}

/// How the operator dials the cluster's coordinators.
pub fn network(secret: &Secret) -> Result<Network, String> {
    Network::dialling_with(&|key| text(secret, key))
}

pub fn is_due(secret: &Secret, now: Timestamp) -> bool {
    let due = secret.annotations().get(RENEW_AT_ANNOTATION).and_then(|text| text.parse().ok());
    due.is_none_or(|due: Timestamp| due <= now)
}

/// A new certificate, and when to replace it. It has the authority of the `last` Secret, if that
/// has one, so that parts with either certificate accept each other.
pub fn new_certificates(
    last: Option<&Secret>,
    now: Timestamp,
) -> Result<(Keys, Timestamp), rcgen::Error> {
    let mut authority = CertificateParams::default();
    authority.distinguished_name = named("Tidecache cluster authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let kept = last.and_then(|last| {
        Some((KeyPair::from_pem(&text(last, "ca.key").ok()?).ok()?, text(last, "ca.crt").ok()?))
    });
    let (authority_key, authority_pem) = match kept {
        Some(kept) => kept,
        None => {
            let key = KeyPair::generate()?;
            let pem = authority.self_signed(&key)?.pem();
            (key, pem)
        }
    };

    let mut part = CertificateParams::new([INTERNAL_NAME.to_owned()])?;
    let key = KeyPair::generate()?;
    part.distinguished_name = named(INTERNAL_NAME);
    part.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    part.not_after = std::time::SystemTime::from(now + DAY * VALID_DAYS).into();
    let certificate = part.signed_by(&key, &Issuer::new(authority, &authority_key))?;
    let keys = [
        ("ca.crt", authority_pem),
        ("ca.key", authority_key.serialize_pem()),
        ("tls.crt", certificate.pem()),
        ("tls.key", key.serialize_pem()),
    ];
    Ok((keys.into(), now + DAY * RENEW_AFTER_DAYS))
}

fn named(name: &str) -> DistinguishedName {
    let mut distinguished = DistinguishedName::new();
    distinguished.push(DnType::CommonName, name);
    distinguished
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;
    use tidecache_frontend::net;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn issued(last: Option<&Secret>, days_ago: u32) -> Secret {
        let (keys, _) = new_certificates(last, Timestamp::now() - DAY * days_ago).unwrap();
        let data = keys.into_iter().map(|(key, text)| (key.to_owned(), ByteString(text.into())));
        Secret { data: Some(data.collect()), ..Secret::default() }
    }

    #[tokio::test]
    async fn a_part_accepts_a_renewed_certificate_and_no_expired_foreign_or_missing_one() {
        let first = issued(None, 300);
        let folder = tempfile::tempdir().unwrap();
        for key in MOUNTED_KEYS {
            std::fs::write(folder.path().join(key), text(&first, key).unwrap()).unwrap();
        }
        let acceptor = Network::in_folder(folder.path().into()).unwrap().acceptor();
        let (listener, address) = net::bind("a test", ([127, 0, 0, 1], 0).into()).unwrap();
        let mut foreign = issued(None, 0);
        foreign
            .data
            .as_mut()
            .unwrap()
            .insert("ca.crt".into(), ByteString(text(&first, "ca.crt").unwrap().into()));
        let dialers = [issued(Some(&first), 0), issued(Some(&first), 366), foreign]
            .map(|s| network(&s).unwrap());

        let mut accepted = Vec::new();
        for dialer in dialers.into_iter().chain([Network::default()]) {
            let dial = async {
                let mut socket = dialer.connect(address).await?;
                socket.write_all(b"a whole greeting").await?;
                socket.read_u8().await
            };
            let accept = async { acceptor.accept(net::accept(&listener).await).await.is_ok() };
            accepted.push(tokio::join!(dial, accept).1);
        }
        assert_eq!(accepted, [true, false, false, false]);

        // With places for two, ten strangers who say nothing keep no part out, and the oldest are dropped.
        let mut strangers = Vec::new();
        for _ in 0..10 {
            strangers.push(tokio::net::TcpStream::connect(address).await.unwrap());
        }
        let mut served = Box::pin(tidecache_frontend::grpc::incoming(listener, acceptor, 2));
        let part = network(&issued(Some(&first), 0)).unwrap().connect(address);
        let (part, served) = tokio::join!(part, futures::StreamExt::next(&mut served));
        assert!(part.is_ok() && served.is_some());
        assert_eq!(strangers[0].read(&mut [0]).await.unwrap_or(0), 0);
    }
}
