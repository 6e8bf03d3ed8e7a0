//! What must hold of the handshake for any input. The fuzz target shares this file.

use tidecache_nbd::{Error, Event, Export, Handshake, Refusal};

pub const EXPORT: Export =
    Export { size: 1 << 30, flags: 1, preferred_request_bytes: 4096, max_request_bytes: 1 << 21 };
/// The only export that the server has.
pub const NAME: &str = "data/disk";

/// All that a server did with some input.
#[derive(Debug, Default, PartialEq)]
pub struct Transcript {
    pub output: Vec<u8>,
    /// How much input had been taken when TLS began.
    pub tls_at: Option<usize>,
    /// How the handshake ended, if it did: with so much input taken, or with an error.
    pub end: Option<Result<usize, Error>>,
}

/// Serves the input, which arrives in pieces of `step` bytes.
pub fn serve(input: &[u8], step: usize, needs_tls: bool) -> Transcript {
    let mut handshake = Handshake::new(needs_tls);
    let mut transcript = Transcript::default();
    let mut taken = 0;
    while taken < input.len() && transcript.end.is_none() {
        let wanted = handshake.wanted_bytes();
        let piece = &input[taken..input.len().min(taken + step)];
        let mut rest = piece;
        let out = &mut transcript.output;
        let event = handshake.handle_input(&mut rest, out);
        assert!(wanted > 0 && piece.len() - rest.len() == wanted.min(piece.len()));
        taken += piece.len() - rest.len();
        let is_private = !needs_tls || transcript.tls_at.is_some();
        transcript.end = match event {
            Err(error) => Some(Err(error)),
            Ok(None) => None,
            Ok(Some(Event::StartTls)) => {
                assert!(!is_private, "TLS begins once, and only where it is offered");
                transcript.tls_at = Some(taken);
                None
            }
            Ok(Some(event)) if !is_private => panic!("{event:?} was taken in the clear"),
            Ok(Some(Event::List(listing))) => {
                listing.grant(&[NAME.to_owned()], out);
                None
            }
            Ok(Some(Event::Lookup(lookup))) if lookup.name() == NAME.as_bytes() => {
                lookup.grant(EXPORT, out).then_some(Ok(taken))
            }
            Ok(Some(Event::Lookup(lookup))) => {
                let reason = format!("no {}", String::from_utf8_lossy(lookup.name()));
                lookup.refuse(&Refusal::Unavailable(reason), out).err().map(Err)
            }
        };
    }
    transcript
}

/// The first byte says whether the server needs TLS, and how the rest is cut.
pub fn check_handshake(data: &[u8]) {
    let Some((&choice, input)) = data.split_first() else { return };
    let needs_tls = choice & 1 != 0;
    let mut whole = Transcript::default();
    let allocated = allocation_counter::measure(|| whole = serve(input, input.len(), needs_tls));
    // Most of this is the harness's: it keeps all output, and its refusals quote the name.
    let allowed = 512 + 32 * input.len() as u64;
    assert!(allocated.bytes_total <= allowed, "{allocated:?} for {} bytes", input.len());
    assert_eq!(serve(input, usize::from(choice >> 1) + 1, needs_tls), whole);

    let mut rest = &whole.output[..];
    while let Some(reply) = rest.strip_prefix(b"\x00\x03\xe8\x89\x04\x55\x65\xa9") {
        let length = u32::from_be_bytes(*reply[8..].first_chunk().unwrap()) as usize;
        assert!(length <= 4096);
        rest = &reply[12 + length..];
    }
    let is_old_style = matches!(whole.end, Some(Ok(_))) && matches!(rest.len(), 10 | 134);
    assert!(rest.is_empty() || is_old_style, "the output is not whole replies: {rest:?}");
}
