//! The codec of the public API: prost's, with batches counted before they are decoded.
//!
//! An empty operation is two bytes on the wire and nearly a hundred in memory, so a message within
//! the size limit could otherwise take gigabytes before its length was checked.

use std::any::TypeId;

use prost::{
    Message,
    bytes::Buf,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::{
    Status,
    codec::{BufferSettings, DecodeBuf, Decoder},
};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

use crate::{
    limits::{MAX_BATCH_OPERATIONS, TooLarge},
    v1::BatchRequest,
};

pub struct Codec<T, U>(ProstCodec<T, U>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(ProstCodec::default())
    }
}

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> tonic::codec::Codec
    for Codec<T, U>
{
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Counting<U>;

    fn encoder(&mut self) -> Self::Encoder {
        self.0.encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        Counting(self.0.decoder())
    }
}

pub struct Counting<U>(ProstDecoder<U>);

impl<U: Message + Default + 'static> Decoder for Counting<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf) -> Result<Option<U>, Status> {
        if TypeId::of::<U>() == TypeId::of::<BatchRequest>()
            && message.remaining() > 2 * MAX_BATCH_OPERATIONS
            && let operations = count_operations(message.chunk())
            && operations > MAX_BATCH_OPERATIONS
        {
            return Err(Status::invalid_argument(TooLarge::Batch(operations).to_string()));
        }
        self.0.decode(message)
    }

    fn buffer_settings(&self) -> BufferSettings {
        self.0.buffer_settings()
    }
}

/// Counts up to the end, or to a fault that decoding will report.
fn count_operations(mut batch: &[u8]) -> usize {
    let fields = std::iter::from_fn(|| {
        let (number, wire_type) = decode_key(&mut batch).ok()?;
        skip_field(wire_type, number, &mut batch, DecodeContext::default()).ok().map(|()| number)
    });
    fields.filter(|&number| number == 1).count()
}
