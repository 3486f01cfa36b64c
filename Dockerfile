ARG BASE_IMAGE=debian:trixie-slim

FROM ${BASE_IMAGE} AS interpreter
COPY containers/install.sh /usr/local/src/install.sh
RUN sh /usr/local/src/install.sh python

FROM interpreter AS build
# cpu, cuda12 or cuda13
ARG VARIANT=cpu
# baked or none
ARG PROGRAMS=baked
COPY . /src
RUN sh /src/containers/install.sh app "${VARIANT}" \
 && sh /src/containers/install.sh programs "${PROGRAMS}"

FROM interpreter
ARG BASE_IMAGE
COPY --from=build /opt/bids-msseg /opt/bids-msseg
RUN sh /usr/local/src/install.sh commands
LABEL org.opencontainers.image.title="bids-msseg" \
      org.opencontainers.image.description="Whole-brain and multiple-sclerosis lesion segmentation" \
      org.opencontainers.image.version="0.3.0" \
      org.opencontainers.image.licenses="MIT" \
      org.opencontainers.image.base.name="${BASE_IMAGE}"
# NVIDIA's container runtime reads this.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
ENTRYPOINT ["bids-msseg"]
CMD ["--help"]
