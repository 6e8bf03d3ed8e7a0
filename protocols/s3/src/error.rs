//! Errors, by S3's codes.

use http::StatusCode;

use crate::xml::Writer;

macro_rules! codes {
    ($($status:literal: $($code:ident),+;)+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Code { $($($code,)+)+ }

        impl Code {
            pub fn status(self) -> StatusCode {
                let status = match self { $($(Self::$code)|+ => $status,)+ };
                StatusCode::from_u16(status).expect("the table has only valid statuses")
            }

            /// The code with this name.
            pub fn named(name: &str) -> Option<Self> {
                match name { $($(stringify!($code) => Some(Self::$code),)+)+ _ => None }
            }
        }
    };
}

codes! {
    400: AuthorizationHeaderMalformed, AuthorizationQueryParametersError, BadDigest, EntityTooLarge,
        EntityTooSmall, IncompleteBody, InvalidArgument, InvalidDigest, InvalidPart,
        InvalidPartOrder, InvalidRequest, InvalidURI, KeyTooLongError, MalformedTrailerError,
        MalformedXML, MetadataTooLarge, RequestTimeout, XAmzContentSHA256Mismatch;
    403: AccessDenied, InvalidAccessKeyId, RequestTimeTooSkewed, SignatureDoesNotMatch;
    404: NoSuchBucket, NoSuchKey, NoSuchUpload;
    409: BucketAlreadyOwnedByYou, OperationAborted;
    411: MissingContentLength;
    412: PreconditionFailed;
    416: InvalidRange;
    500: InternalError;
    501: NotImplemented;
    503: ServiceUnavailable, SlowDown;
    // Only an origin gives these.
    400: ExpiredToken;
    403: InvalidObjectState;
}

impl Code {
    pub fn because(self, message: impl ToString) -> Error {
        Error { code: self, message: message.to_string() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Error {
    /// Adds the `Code` and `Message` elements.
    pub fn write(&self, xml: &mut Writer) {
        xml.text("Code", format_args!("{:?}", self.code)).text("Message", &self.message);
    }

    /// The body of the response.
    pub fn document(&self) -> String {
        crate::xml::bare_document("Error", |xml| self.write(xml))
    }

    /// The same, with the id that the response has in `x-amz-request-id`.
    pub fn document_of(&self, request_id: &str) -> String {
        crate::xml::bare_document("Error", |xml| {
            self.write(xml);
            xml.text("RequestId", request_id);
        })
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
