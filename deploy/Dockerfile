# Untried. From the project's root: docker build -f deploy/Dockerfile -t clearstack .
FROM python:3.13-slim
COPY pyproject.toml constraints.txt README.md LICENSE deploy/warm_up.py /source/
COPY pipeline /source/pipeline
COPY storage /source/storage
COPY tasks /source/tasks
ENV OPENBLAS_NUM_THREADS=1 OPENCV_FOR_THREADS_NUM=1
# Any user loads the kernels from the first folder. What it lacks is compiled into the second.
ENV NUMBA_CACHE_DIR=/opt/kernels XDG_CACHE_HOME=/tmp/cache
# The kernels are for the CPU that builds the image. With this line, they are for every CPU that has AVX2.
# ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[s3,raw]' \
    && python /source/warm_up.py && chmod -R a+rX /opt/kernels \
    && rm -rf /source /tmp/cache \
    && useradd --create-home --uid 1000 clearstack && install -d -o clearstack /data
USER 1000
WORKDIR /data
CMD ["clearstack", "--help"]
