//! The commands about the connection itself.

use tidecache_api::tenant::TenantId;

use super::{
    error::{Error, excerpt, integer},
    frame::Args,
    server::REDIS_VERSION,
    table::Keyword,
    write::Writer,
};
use crate::{Host, SignIn};

const MAX_NAME_BYTES: usize = 256;

/// What a client has said about itself.
pub struct Client {
    pub id: u64,
    pub resp3: bool,
    name: Box<str>,
    signed_in_as: Option<TenantId>,
}

impl Client {
    pub fn new(id: u64) -> Self {
        Self { id, resp3: false, name: Box::default(), signed_in_as: None }
    }

    #[inline]
    pub fn is_stranger(&self, host: &impl Host) -> bool {
        self.signed_in_as.is_none() && host.sign_in().is_required()
    }

    #[inline]
    pub fn tenant(&self) -> TenantId {
        self.signed_in_as.unwrap_or(TenantId::OWN)
    }

    pub fn auth(&mut self, args: Args, host: &impl Host) -> Result<(), Error> {
        match args.len() {
            2 if !host.sign_in().is_possible() => Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            )),
            2 => self.sign_in(None, args.at(1), host),
            3 => self.sign_in(Some(args.at(1)), args.at(2), host),
            _ => Err(Error::SYNTAX),
        }
    }

    /// With no credentials, it is as in a Redis with none: the default user takes any password.
    fn sign_in(
        &mut self,
        user: Option<&[u8]>,
        password: &[u8],
        host: &impl Host,
    ) -> Result<(), Error> {
        let is_own = user == Some(b"default") && !host.sign_in().is_required();
        let tenant =
            if is_own { Some(TenantId::OWN) } else { host.sign_in().identify(user, password) };
        let wrong = Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");
        self.signed_in_as = Some(tenant.ok_or(wrong)?);
        Ok(())
    }

    pub fn hello(&mut self, args: Args, host: &impl Host, out: &mut Vec<u8>) -> Result<(), Error> {
        let resp3 = match (args.len() > 1).then(|| integer(args.at(1))) {
            None => self.resp3,
            Some(Ok(version @ (2 | 3))) => version == 3,
            Some(Ok(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
            Some(Err(_)) => {
                return Err(Error::fixed("ERR Protocol version is not an integer or out of range"));
            }
        };
        let mut place = 2;
        while place < args.len() {
            place += match (Keyword::of(args.at(place)).as_str(), args.len() - place) {
                ("auth", 3..) => {
                    self.sign_in(Some(args.at(place + 1)), args.at(place + 2), host).map(|()| 3)?
                }
                ("setname", 2..) => self.set_name(args.at(place + 1)).map(|()| 2)?,
                _ => {
                    return Err(Error::saying(format_args!(
                        "Syntax error in HELLO option '{}'",
                        excerpt(args.at(place))
                    )));
                }
            };
        }
        if self.is_stranger(host) {
            return Err(Error::fixed(
                "NOAUTH Authentication required; send AUTH first, or HELLO with AUTH.",
            ));
        }
        self.resp3 = resp3;
        let mut out = Writer { out, resp3 };
        out.map(7).bulk("server").bulk("redis").bulk("version").bulk(REDIS_VERSION);
        out.bulk("proto").integer(2 + u8::from(resp3)).bulk("id").integer(self.id);
        out.bulk("mode")
            .bulk(super::server::mode(host))
            .bulk("role")
            .bulk("master")
            .bulk("modules")
            .array(0);
        Ok(())
    }

    pub fn client(&mut self, args: Args, out: &mut Writer) -> Result<(), Error> {
        match (Keyword::of(args.at(1)).as_str(), args.len()) {
            ("id", 2) => out.integer(self.id),
            ("getname", 2) if self.name.is_empty() => out.null(),
            ("getname", 2) => out.bulk(&*self.name),
            ("setname", 3) => self.set_name(args.at(2)).map(|()| out.ok())?,
            ("setinfo", 4) => out.ok(),
            ("info", 2) => out.verbatim(&format!(
                "id={} name={} db=0 resp={}\n",
                self.id,
                self.name,
                2 + u8::from(self.resp3)
            )),
            _ => return Err(Error::unknown_subcommand(args)),
        };
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Error> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::saying(format_args!(
                "the name is over the limit of {MAX_NAME_BYTES} bytes"
            )));
        }
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Error::fixed(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = String::from_utf8_lossy(name).into();
        Ok(())
    }
}
