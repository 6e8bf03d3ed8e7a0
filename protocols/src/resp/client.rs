//! What a connection keeps of its client, and the commands that change that.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tidecache_api::{
    events::{Topic, TopicKind},
    tenant::{DATABASES, TenantId},
};

use super::{
    error::{Error, excerpt, integer},
    frame::Args,
    table::Keyword,
    write::Writer,
};
use crate::{
    Host, SignIn,
    board::{About, Board, Listener, Presence},
};

/// The release of Redis whose replies these follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";
const MAX_NAME_BYTES: usize = 256;
/// The kinds of topic in [`Client::subscriptions`].
pub const SUBSCRIPTION_KINDS: [TopicKind; 3] =
    [TopicKind::Channel, TopicKind::Pattern, TopicKind::ShardChannel];

pub fn mode(host: &impl Host) -> &'static str {
    if host.cohort().is_some() { "cluster" } else { "standalone" }
}

#[derive(Default)]
pub struct Client {
    pub id: u64,
    pub resp3: bool,
    pub database: u8,
    pub name: Box<str>,
    /// The name and the version of its library.
    pub library: [Box<str>; 2],
    signed_in_as: Option<TenantId>,
    /// The server's board, and the client's place on it.
    pub place: Option<(Arc<Board>, Arc<Presence>)>,
    pub subscriptions: [BTreeSet<Vec<u8>>; 3],
    pub tracking: Option<Box<Tracking>>,
    pub is_monitor: bool,
    /// See [`crate::Session::must_settle`].
    pub must_settle: bool,
}

/// What `CLIENT TRACKING ON` has set.
#[derive(Default)]
pub struct Tracking {
    pub realm: u64,
    pub redirect: u64,
    pub is_broadcast: bool,
    /// Whether reads are tracked by default: false for `OPTIN`, true for `OPTOUT`.
    pub by_default: Option<bool>,
    /// What `CLIENT CACHING` has said of the next command or transaction.
    pub caching: Option<bool>,
    pub skips_own_writes: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave_tenant();
        if let Some((board, presence)) = &self.place {
            board.clients().present.remove(&self.id);
            presence.mailbox.close();
        }
    }
}

impl Client {
    pub fn new(id: u64) -> Self {
        let mut client = Self::default();
        client.id = id;
        client
    }

    pub fn connect(&mut self, address: SocketAddr, host: &impl Host) {
        self.place = host.board().map(|board| (board.clone(), board.add_client(self.id, address)));
        self.show(host);
    }

    pub fn place(&self) -> Result<(&Board, &Arc<Presence>), Error> {
        let place = self.place.as_ref().map(|(board, presence)| (&**board, presence));
        place.ok_or(Error::fixed("ERR this server has no board for the command"))
    }

    pub fn listener(&self) -> Result<(&Board, Listener), Error> {
        self.place()
            .map(|(board, presence)| (board, Listener::new(self.id, presence.mailbox.clone())))
    }

    /// Brings what others can know of it up to date, after it may have signed in.
    fn show(&self, host: &impl Host) {
        let Some((board, presence)) = &self.place else { return };
        let tenant = (!self.is_stranger(host)).then(|| self.tenant());
        let before = std::mem::replace(&mut presence.about.lock().tenant, tenant);
        if let Some(tenant) = tenant.filter(|_| tenant != before) {
            board.clients().histories.entry(tenant).or_default().connections += 1;
        }
        self.show_changes();
    }

    /// The same after any other change.
    pub fn show_changes(&self) {
        let Some((_, presence)) = &self.place else { return };
        let mut about = presence.about.lock();
        *about = About {
            tenant: about.tenant,
            name: self.name.clone(),
            library: self.library.clone(),
            database: self.database,
            resp3: self.resp3,
            subscriptions: self.subscriptions.each_ref().map(BTreeSet::len),
            is_tracking: self.tracking.is_some(),
        };
    }

    /// Whether its commands on keys need no more than planning.
    pub fn is_plain(&self) -> bool {
        self.tracking.is_none() && !self.only_listens()
    }

    /// In RESP2, a client with a subscription can send few other commands.
    pub fn only_listens(&self) -> bool {
        !self.resp3 && self.subscriptions.iter().any(|names| !names.is_empty())
    }

    /// Its id, if it is not to be told of its own writes, or else 0.
    #[inline]
    pub fn unheard_writer(&self) -> u64 {
        self.tracking.as_ref().filter(|it| it.skips_own_writes).map_or(0, |_| self.id)
    }

    pub fn stop_tracking(&mut self) {
        if let (Some(tracking), Ok((board, listener))) = (self.tracking.take(), self.listener()) {
            for name in tracking.prefixes {
                board.listen(
                    &Topic { realm: tracking.realm, kind: TopicKind::Prefix, name },
                    &listener,
                    0,
                );
            }
        }
    }

    /// Ends all that would let it hear of its tenant's messages, keys and commands.
    fn leave_tenant(&mut self) {
        self.stop_tracking();
        let subscriptions = std::mem::take(&mut self.subscriptions);
        let was_monitor = std::mem::take(&mut self.is_monitor);
        let Ok((board, listener)) = self.listener() else { return };
        let realm = self.tenant().number();
        for (kind, names) in SUBSCRIPTION_KINDS.into_iter().zip(subscriptions) {
            names
                .into_iter()
                .for_each(|name| board.listen(&Topic { realm, kind, name }, &listener, 0));
        }
        if was_monitor {
            board.change_monitors(|clients| clients.monitors.retain(|(_, it)| it.id != self.id));
        }
        let requests = self.place.as_ref().map_or(0, |it| it.1.requests.swap(0, Relaxed));
        board.clients().histories.entry(self.tenant()).or_default().requests += requests;
    }

    pub fn reset(&mut self, host: &impl Host) {
        self.leave_tenant();
        self.signed_in_as = None;
        self.resp3 = false;
        self.database = 0;
        self.name = Box::default();
        self.show(host);
    }

    pub fn select(&mut self, word: &[u8]) -> Result<(), Error> {
        let database = u8::try_from(integer(word)?).ok().filter(|&it| it < DATABASES);
        self.database = database.ok_or(Error::fixed("ERR DB index is out of range"))?;
        self.show_changes();
        Ok(())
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
        let tenant = tenant.ok_or(wrong)?;
        if tenant != self.tenant() {
            self.leave_tenant();
        }
        self.signed_in_as = Some(tenant);
        self.show(host);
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
        self.show_changes();
        let mut out = Writer { out, resp3 };
        out.map(7).bulk("server").bulk("redis").bulk("version").bulk(REDIS_VERSION);
        out.bulk("proto").integer(2 + u8::from(resp3)).bulk("id").integer(self.id);
        out.bulk("mode").bulk(mode(host)).bulk("role").bulk("master").bulk("modules").array(0);
        Ok(())
    }

    pub fn set_name(&mut self, name: &[u8]) -> Result<(), Error> {
        self.name = checked_name(name)?;
        self.show_changes();
        Ok(())
    }
}

pub fn checked_name(name: &[u8]) -> Result<Box<str>, Error> {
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
    Ok(String::from_utf8_lossy(name).into())
}
