# Writes ResNet-18 into /models, once. It is an image of its own, so that no other build needs the
# packages that make the file, or a way to Hugging Face.
ARG BASE_IMAGE=python:3.11.13-slim-bookworm

FROM ${BASE_IMAGE}
ENV PATH=/opt/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1 HF_HOME=/tmp/hub
COPY requirements-dev.txt /src/
RUN python3 -m venv /opt/venv && install -d -o 10001 -g 10001 /models \
    && pip install -q huggingface-hub onnx safetensors -c /src/requirements-dev.txt
COPY --chown=10001:10001 examples/resnet18.py /src/

USER 10001:10001
CMD ["sh", "-c", "test -f /models/resnet18.onnx || python /src/resnet18.py /models --frames"]
