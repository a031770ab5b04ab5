ARG BASE=python:3.12-slim
FROM ${BASE}

# To build offline, mount a folder of wheels and pass "--no-index --find-links FOLDER".
ARG PIP_OPTIONS=""
ENV PATH=/opt/gridbid/bin:$PATH GRIDBID_CACHE_DIR=/var/cache/gridbid MPLCONFIGDIR=/tmp/matplotlib
COPY . /src
RUN python -m venv /opt/gridbid \
    && pip install --no-cache-dir ${PIP_OPTIONS} /src \
    && rm -r /src \
    && echo "gridbid:x:10001:10001::/tmp:/bin/false" >> /etc/passwd \
    && python -c "from gridbid.runs import jobs; jobs.warm_up()" \
    && python -c "from agent_client import preload; preload.warm_up_reserves()" \
    && mkdir /srv/own /srv/board \
    && chown -R gridbid /var/cache/gridbid /srv/own /srv/board

USER gridbid
WORKDIR /tmp
ENTRYPOINT ["gridbid"]
