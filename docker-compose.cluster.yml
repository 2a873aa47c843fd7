# Three masters and three replicas on 127.0.0.1:7000-7005:
#
#   docker compose -f docker-compose.cluster.yml up --wait
#
# The nodes share one container, so 127.0.0.1:<port> names the same node for its peers and for the host, with no host
# networking and no natMap. The launcher in scripts/cluster uses this container too, and starts the servers itself.
services:
  redis:
    image: ${REDIS_IMAGE:-redis:7.4}
    init: true
    ports:
      - 127.0.0.1:${REDIS_FIRST_PORT:-7000}-${REDIS_LAST_PORT:-7005}:${REDIS_FIRST_PORT:-7000}-${REDIS_LAST_PORT:-7005}
    environment:
      FIRST_PORT: ${REDIS_FIRST_PORT:-7000}
      LAST_PORT: ${REDIS_LAST_PORT:-7005}
      STARTED_BY_LAUNCHER: ${REDIS_STARTED_BY_LAUNCHER:-}
    healthcheck:
      test:
        - CMD-SHELL
        - test -n "$$STARTED_BY_LAUNCHER" || redis-cli -p "$$FIRST_PORT" cluster info | grep -q cluster_state:ok
      interval: 1s
      retries: 60
    entrypoint:
      - sh
      - -ec
      - |
        if [ -n "$$STARTED_BY_LAUNCHER" ]; then
          echo 'Waiting for the launcher'
          exec sleep infinity
        fi
        nodes=
        for port in $$(seq "$$FIRST_PORT" "$$LAST_PORT"); do
          mkdir -p "/data/$$port"
          redis-server --port "$$port" --dir "/data/$$port" --protected-mode no --appendonly yes \
            --cluster-enabled yes --cluster-announce-ip 127.0.0.1 --cluster-node-timeout 1000 \
            --cluster-require-full-coverage no --repl-diskless-sync-delay 0 --repl-ping-replica-period 1 &
          until redis-cli -p "$$port" ping 2>/dev/null | grep -q PONG; do sleep 0.1; done
          nodes="$$nodes 127.0.0.1:$$port"
        done
        if redis-cli -p "$$FIRST_PORT" cluster info | grep -q cluster_slots_assigned:0; then
          redis-cli --cluster create $$nodes --cluster-replicas 1 --cluster-yes
        fi
        wait
