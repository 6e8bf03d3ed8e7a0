//! Certificates from openssl.

use std::{fs, net::IpAddr, path::Path, process::Command};

use serde_json::json;

use crate::{Run, secret};

/// The Secret `tls`, with a new certificate for 127.0.0.1 and for a geo store's sites, and for
/// `--internal-tls`. The folder gets a file for each of its keys.
pub fn certificate(folder: &Path) -> String {
    certificate_for(folder, [127, 0, 0, 1].into())
}

/// The same, for another address.
pub fn certificate_for(folder: &Path, address: IpAddr) -> String {
    let make = |args: &str| {
        let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
        Command::new("openssl")
            .current_dir(folder)
            .args(new.split(' '))
            .args(args.split(' '))
            .succeed()
    };
    make("-subj /CN=authority -keyout ca.key -out ca.crt");
    make(&format!(
        "-subj /CN=cache -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{address},DNS:tidecache.internal",
    ));
    let [crt, key, authority] =
        ["tls.crt", "tls.key", "ca.crt"].map(|name| fs::read_to_string(folder.join(name)).unwrap());
    secret("tls", json!({"tls.crt": crt, "tls.key": key, "ca.crt": authority}))
}
