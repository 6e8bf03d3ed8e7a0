//! Logs and traces.

use std::io::{self, IsTerminal};

use opentelemetry::global;
use opentelemetry_otlp::{SpanExporter, WithTonicConfig};
use opentelemetry_sdk::{Resource, propagation::TraceContextPropagator, trace::SdkTracerProvider};
use tonic::transport::ClientTlsConfig;
use tracing_subscriber::EnvFilter;

/// Logs at `level` unless `RUST_LOG` says otherwise, as JSON if `TIDECACHE_LOG_FORMAT` is `json`.
pub fn start_logs(level: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    let logs = logs.log_internal_errors(false).with_writer(io::stderr);
    if is_json() {
        logs.json().flatten_event(true).init()
    } else {
        logs.with_ansi(io::stderr().is_terminal()).init()
    }
}

pub fn is_json() -> bool {
    std::env::var("TIDECACHE_LOG_FORMAT").is_ok_and(|format| format.eq_ignore_ascii_case("json"))
}

/// Exports spans if `OTEL_EXPORTER_OTLP_ENDPOINT` is set. OpenTelemetry's other variables apply.
pub fn start_traces() {
    let Some(endpoint) =
        std::env::var("OTEL_EXPORTER_OTLP_ENDPOINT").ok().filter(|url| !url.is_empty())
    else {
        return;
    };
    let mut exporter = SpanExporter::builder().with_tonic();
    if endpoint.starts_with("https://") {
        exporter = exporter.with_tls_config(ClientTlsConfig::new().with_native_roots());
    }
    let exporter = match exporter.build() {
        Ok(exporter) => exporter,
        Err(error) => return tracing::error!(%error, "cannot export traces"),
    };
    let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or("tidecache".to_owned());
    let provider = SdkTracerProvider::builder()
        .with_resource(Resource::builder().with_service_name(name).build());
    global::set_tracer_provider(provider.with_batch_exporter(exporter).build());
    global::set_text_map_propagator(TraceContextPropagator::new());
}
