//! A way to an S3 store on which a fifth of all requests fail.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::http_server::{HttpServer, Outcome, Request, Response};

/// Of 30 requests, six fail, each in its own way.
const ODDS: u32 = 30;

pub struct Flaky {
    pub server: HttpServer,
    state: Arc<Mutex<State>>,
}

struct State {
    random: SmallRng,
    requests: u32,
    faults: u32,
}

impl Flaky {
    pub fn start(store: SocketAddr) -> Self {
        let state = State { random: SmallRng::seed_from_u64(1), requests: 0, faults: 0 };
        let state = Arc::new(Mutex::new(state));
        let [before_body, after_body] = [state.clone(), state.clone()];
        let cuts_upload = move || {
            let mut state = before_body.lock().unwrap();
            let is_cut = state.random.random_ratio(1, ODDS);
            state.requests += 1;
            state.faults += u32::from(is_cut);
            is_cut
        };
        let answer = move |request: Request| {
            let mut state = after_body.lock().unwrap();
            let draw = state.random.random_range(1..ODDS);
            state.faults += u32::from(draw <= 5);
            drop(state);
            let internal_error = Response::error(500, "InternalError").into();
            match draw {
                1 => internal_error,
                2 => Response::error(503, "SlowDown").into(),
                // From here on, the store has acted.
                _ => match (draw, request.send_to(store)) {
                    (3, _) => internal_error,
                    (4, _) | (_, Err(_)) => Outcome::Cut,
                    (5, Ok(response)) => Outcome::CutAnswer(response),
                    (_, Ok(response)) => response.into(),
                },
            }
        };
        Self { server: HttpServer::start(cuts_upload, answer), state }
    }

    /// How many requests it has failed, and how many it has had.
    pub fn tally(&self) -> (u32, u32) {
        let state = self.state.lock().unwrap();
        (state.faults, state.requests)
    }
}
