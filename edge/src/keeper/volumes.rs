//! The `Volumes` service at the keeper. Every other cohort, and the coordinators, pass calls on to it.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    limits::MAX_VOLUME_IO_BYTES,
    v1::{self, VolumeDone, VolumeInfo, VolumeName, WritePolicy, volumes_server::Volumes},
};
use tidecache_volume::{Header, VolumeSet};
use tonic::{Request, Response, Status};

use super::Keeper;
use crate::error::{Code, Result, to_status};

pub struct LocalVolumes(pub Arc<Keeper>);

fn info(name: String, header: &Header, has_writer: bool) -> VolumeInfo {
    let policy = if header.writes_back { WritePolicy::Back } else { WritePolicy::Through };
    VolumeInfo { name, size: header.size, write_policy: policy.into(), has_writer }
}

async fn describe(volumes: &VolumeSet, name: &str) -> Result<VolumeInfo> {
    volumes
        .get(name)
        .await
        .map(|volume| info(name.to_owned(), &volume.header(), volume.has_writer()))
}

fn writes_back(policy: i32) -> Result<Option<bool>> {
    match WritePolicy::try_from(policy) {
        Ok(WritePolicy::Unspecified) => Ok(None),
        Ok(policy @ (WritePolicy::Back | WritePolicy::Through)) => {
            Ok(Some(policy == WritePolicy::Back))
        }
        _ => Err(Code::InvalidArgument.because("a volume writes through or back")),
    }
}

fn check_length(bytes: usize) -> Result<usize> {
    let too_long = || {
        Code::EntityTooLarge.because(format_args!(
            "{bytes} bytes are over the limit of 2 MiB for one read or write"
        ))
    };
    (bytes <= MAX_VOLUME_IO_BYTES).then_some(bytes).ok_or_else(too_long)
}

/// Runs `$work` with the bucket's volumes and the volume's name, while this cohort stays the keeper.
macro_rules! with_volumes {
    ($service:ident, $volume:expr, |$volumes:ident, $name:ident| $work:expr) => {{
        let VolumeName { bucket, name: $name } = $volume.unwrap_or_default();
        let (kept, _term) = $service.0.enter(&bucket).await?;
        let missing = || {
            Code::NoSuchBucket
                .because(format_args!("the bucket {bucket} has no volumes in the spec"))
        };
        let done: Result<_> = async {
            let $volumes = kept.volumes.as_ref().ok_or_else(missing)?;
            $work
        }
        .await;
        done.map(Response::new).map_err(to_status)
    }};
}

#[tonic::async_trait]
impl Volumes for LocalVolumes {
    type AttachStream = BoxStream<'static, std::result::Result<v1::Attachment, Status>>;

    async fn create(&self, request: Request<v1::CreateVolumeRequest>) -> GrpcResult<VolumeInfo> {
        let v1::CreateVolumeRequest { volume, size, write_policy } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            volumes.create(&name, size, writes_back(write_policy)?.unwrap_or(true)).await?;
            describe(volumes, &name).await
        })
    }

    async fn clone_volume(
        &self,
        request: Request<v1::CloneVolumeRequest>,
    ) -> GrpcResult<VolumeInfo> {
        let v1::CloneVolumeRequest { volume, new_name } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            volumes.clone_volume(&name, &new_name).await?;
            describe(volumes, &new_name).await
        })
    }

    async fn update(&self, request: Request<v1::UpdateVolumeRequest>) -> GrpcResult<VolumeInfo> {
        let v1::UpdateVolumeRequest { volume, size, write_policy } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            volumes.update(&name, size, writes_back(write_policy)?).await?;
            describe(volumes, &name).await
        })
    }

    async fn delete(&self, request: Request<VolumeName>) -> GrpcResult<VolumeDone> {
        with_volumes!(self, Some(request.into_inner()), |volumes, name| volumes
            .delete(&name)
            .await
            .map(|()| VolumeDone {}))
    }

    async fn describe(&self, request: Request<VolumeName>) -> GrpcResult<VolumeInfo> {
        with_volumes!(self, Some(request.into_inner()), |volumes, name| describe(volumes, &name)
            .await)
    }

    async fn list(
        &self,
        request: Request<v1::ListVolumesRequest>,
    ) -> GrpcResult<v1::ListVolumesResponse> {
        with_volumes!(
            self,
            Some(VolumeName { bucket: request.into_inner().bucket, name: String::new() }),
            |volumes, _name| {
                let volumes = volumes
                    .list()
                    .await?
                    .into_iter()
                    .map(|(name, header, has_writer)| info(name, &header, has_writer));
                Ok(v1::ListVolumesResponse { volumes: volumes.collect() })
            }
        )
    }

    async fn attach(&self, request: Request<VolumeName>) -> GrpcResult<Self::AttachStream> {
        with_volumes!(self, Some(request.into_inner()), |volumes, name| {
            let writer = volumes.get(&name).await?.attach()?;
            let first = futures::stream::iter([Ok(v1::Attachment { token: writer.token() })]);
            Ok(first
                .chain(futures::stream::pending())
                .take_until(async move { writer.closed().await })
                .boxed())
        })
    }

    async fn detach(&self, request: Request<VolumeName>) -> GrpcResult<VolumeInfo> {
        with_volumes!(self, Some(request.into_inner()), |volumes, name| {
            if volumes.get(&name).await?.detach() {
                tracing::warn!("the writer of the volume {name} was detached on request");
            }
            describe(volumes, &name).await
        })
    }

    async fn read(
        &self,
        request: Request<v1::ReadVolumeRequest>,
    ) -> GrpcResult<v1::ReadVolumeResponse> {
        let v1::ReadVolumeRequest { volume, offset, length } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            let data =
                volumes.get(&name).await?.read(offset, check_length(length as usize)?).await?;
            Ok(v1::ReadVolumeResponse { data: data.into() })
        })
    }

    async fn write(&self, request: Request<v1::WriteVolumeRequest>) -> GrpcResult<VolumeDone> {
        let v1::WriteVolumeRequest { volume, token, offset, data, flush } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            check_length(data.len())?;
            let volume = volumes.get(&name).await?;
            volume.write(token, offset, &data).await?;
            if flush { volume.flush(token).await } else { Ok(()) }.map(|()| VolumeDone {})
        })
    }

    async fn trim(&self, request: Request<v1::TrimVolumeRequest>) -> GrpcResult<VolumeDone> {
        let v1::TrimVolumeRequest { volume, token, offset, length, flush } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| {
            let volume = volumes.get(&name).await?;
            volume.trim(token, offset, length).await?;
            if flush { volume.flush(token).await } else { Ok(()) }.map(|()| VolumeDone {})
        })
    }

    async fn flush(&self, request: Request<v1::FlushVolumeRequest>) -> GrpcResult<VolumeDone> {
        let v1::FlushVolumeRequest { volume, token } = request.into_inner();
        with_volumes!(self, volume, |volumes, name| volumes
            .get(&name)
            .await?
            .flush(token)
            .await
            .map(|()| VolumeDone {}))
    }
}
