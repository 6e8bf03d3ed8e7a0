//! Origins behind a proxy or a private authority, and keys from a workload's identity.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde_json::{Value, json};
use tidecache_e2e::{
    Dev, certificate, cohorts, http,
    http_server::{HttpServer, Request, Response},
    until,
};

use super::{Origin, failure_in};
use crate::{BINARY, origins};

/// A cluster whose bucket `media` has this origin. `secrets` are further documents.
fn dev(origin: Value, secrets: &str, environment: &[(&str, &str)]) -> Dev {
    let spec = json!({"edge": {"buckets": [{"name": "media", "origins": [origin]}]}});
    let text = format!("{spec}{secrets}");
    let dev = Dev::start_with(BINARY, &text, |command| command.envs(environment.iter().copied()));
    dev.until_steady("both pools serve", |status| cohorts(status).len() == 2);
    dev
}

/// Issues keys that last 6 s, whose session token is the token that it was shown. It refuses `bad`.
fn issuer() -> HttpServer {
    let answer = |request: Request| {
        let form = format!("?{}", String::from_utf8_lossy(&request.body));
        let form = Request { target: form, ..request };
        let expiry = jiff::Timestamp::now() + Duration::from_secs(6);
        let response = match (form.parameter("WebIdentityToken"), form.header("authorization")) {
            (Some(token), _) if token == "bad" => Response::new(
                400,
                "<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>",
            ),
            (Some(token), _) if form.parameter("RoleArn").unwrap() == "arn:a:role/b+c" => {
                Response::new(
                    200,
                    format!(
                        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
                     <AccessKeyId>id</AccessKeyId><SecretAccessKey>key</SecretAccessKey>\
                     <SessionToken>{token}</SessionToken><Expiration>{expiry}</Expiration>\
                     </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
                    ),
                )
            }
            (_, token) => {
                let keys = json!({"AccessKeyId": "id", "SecretAccessKey": "key", "Token": token, "Expiration": expiry.to_string()});
                Response::new(200, keys.to_string())
            }
        };
        response.into()
    };
    HttpServer::start(|| false, answer)
}

fn rotate(file: &Path, token: &str) {
    fs::write(file.with_extension("new"), token).unwrap();
    fs::rename(file.with_extension("new"), file).unwrap();
}

#[test]
fn keys_from_either_kind_of_identity_are_renewed_with_the_latest_token_and_no_read_fails() {
    let issuer = issuer();
    let url = format!("http://{}", issuer.address);
    let web = json!({"roleArn": "arn:a:role/b+c", "stsEndpoint": url});
    for (field, value) in [("webIdentity", web), ("containerCredentials", true.into())] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("token");
        rotate(&file, "first+%41=\n");
        let origin = Origin::start();
        origin.insert("key", b"value");
        let seen = Arc::new(Mutex::new(String::new()));
        let noted = seen.clone();
        origin.behave(move |store, request| {
            *noted.lock().unwrap() = request.header("x-amz-security-token").unwrap().to_owned();
            store.answer(&request).into()
        });
        let environment = [
            ("AWS_WEB_IDENTITY_TOKEN_FILE", file.to_str().unwrap()),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.to_str().unwrap()),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url),
        ];
        let endpoint = format!("http://{}", origin.server.address);
        let dev =
            dev(json!({"url": "s3://lake", "endpoint": endpoint, field: value}), "", &environment);
        let read = || http::call(dev.address("s3"), "GET /media/key", b"");
        for token in ["first+%41=", "second"] {
            rotate(&file, token);
            until("the origin is shown the token", || {
                assert_eq!(read().ok().text(), "value");
                (*seen.lock().unwrap() == token).then_some(())
            });
        }
        if field == "webIdentity" {
            rotate(&file, "bad");
            let refusal = until("the keys expire", || Some(read()).filter(|it| it.status != 200));
            assert!(refusal.text().contains("InvalidIdentityToken"), "{}", refusal.text());
        }
    }
}

#[test]
fn an_identity_in_the_environment_is_not_used_unless_the_spec_asks() {
    let origin = Origin::start();
    origin.behave(|_, request| {
        let signature = request.header("authorization").unwrap_or("unsigned");
        Response::new(200, signature).with("etag", "a").into()
    });
    let issuer = issuer();
    let url = format!("http://{}", issuer.address);
    let endpoint = format!("http://{}", origin.server.address);
    let environment = [("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*url)];
    let dev = dev(json!({"url": "s3://lake", "endpoint": endpoint}), "", &environment);
    assert_eq!(http::call(dev.address("s3"), "GET /media/key", b"").ok().text(), "unsigned");
}

#[test]
fn a_virtual_hosted_request_goes_through_the_proxy_with_the_bucket_in_its_host() {
    let echo = |request: Request| Response::new(200, request.target).with("etag", "a").into();
    let proxy = HttpServer::start(|| false, echo);
    let proxy_url = format!("http://{}", proxy.address);
    let origin = json!({"url": "s3://lake/in", "endpoint": "http://localhost:1", "virtualHosted": true, "proxy": proxy_url});
    let dev = dev(origin, "", &[]);
    let reply = http::call(dev.address("s3"), "GET /media/key", b"").ok();
    assert_eq!(reply.text(), "http://lake.localhost:1/in/key");
}

#[test]
fn an_origin_with_a_private_authority_is_trusted_only_with_its_ca_secret() {
    let folder = tempfile::tempdir().unwrap();
    let secret = certificate(folder.path());
    let bucket = json!({"name": "media", "origins": origins(0..1)});
    let spec = json!({"security": {"tlsSecret": "tls"}, "edge": {"buckets": [bucket]}});
    let store = Dev::start(BINARY, &format!("{spec}{secret}"));
    until("it has an edge cohort", || store.log().contains("demo-edge-0 took").then_some(()));
    let mut origin =
        json!({"url": "s3://media", "endpoint": format!("https://{}", store.address("s3"))});

    let distrusting = dev(origin.clone(), "", &[]);
    until("it says why", || {
        failure_in(&distrusting.status()).contains("certificate").then_some(())
    });
    origin["caSecret"] = "tls".into();
    let trusting = dev(origin, &secret, &[]);
    http::call(trusting.address("s3"), "PUT /media/key", b"value").ok();
    assert_eq!(fs::read(store.folder.path().join("o0/key")).unwrap(), b"value");
}
