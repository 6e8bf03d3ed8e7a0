//! Spans for OpenTelemetry. Each ends when it is dropped, and goes nowhere unless the process has
//! set up an exporter.

use opentelemetry::{
    Context,
    global::{self, BoxedSpan},
    propagation::Extractor,
    trace::{SpanKind, TraceContextExt, Tracer},
};

const TRACER: &str = "tidecache";

struct Headers<'a>(&'a http::HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

/// A span for a request that is part of a sampled trace. No other request pays for one.
pub fn continuing(headers: &http::HeaderMap, name: impl FnOnce() -> String) -> Option<BoxedSpan> {
    headers.get("traceparent")?;
    let parent =
        global::get_text_map_propagator(|propagator| propagator.extract(&Headers(headers)));
    let tracer = parent.span().span_context().is_sampled().then(|| global::tracer(TRACER))?;
    Some(
        tracer
            .span_builder(name())
            .with_kind(SpanKind::Server)
            .start_with_context(&tracer, &parent),
    )
}

/// A trace of its own, for something that began a while ago.
pub fn past(name: &'static str, took: std::time::Duration, detail: String) {
    let tracer = global::tracer(TRACER);
    let span = tracer.span_builder(name).with_start_time(std::time::SystemTime::now() - took);
    let detail = opentelemetry::KeyValue::new("tidecache.detail", detail);
    drop(span.with_attributes([detail]).start_with_context(&tracer, &Context::new()));
}
