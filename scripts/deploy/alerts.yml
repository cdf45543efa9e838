# Prometheus alert rules. The first assumes that the scrape job is called "pgsluice".
groups:
  - name: pgsluice
    rules:
      - alert: PgsluiceDown
        expr: up{job="pgsluice"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: PgsluiceNotReady
        expr: pgsluice_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is still paused, suspended or shutting down."

      - alert: PgsluicePoolStuck
        expr: pgsluice_pool_stuck == 1 and pgbouncer_pools_client_waiting_connections > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Clients of {{ $labels.database }}/{{ $labels.user }} wait over a second for a server. The live page says why."

      - alert: PgsluiceLeakedTransactions
        expr: sum without (state) (pgsluice_leaked_servers{state=~"idle in transaction|aborted"}) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Idle transactions hold {{ $value }} of the servers of {{ $labels.database }}/{{ $labels.user }}. Run SHOW LEAKS."

      - alert: PgsluiceServerLoginFailing
        expr: pgsluice_pool_login_failing == 1 and pgbouncer_pools_client_active_connections + pgbouncer_pools_client_waiting_connections > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No server can be opened for {{ $labels.database }}/{{ $labels.user }}. The log has the cause."

      - alert: PgsluiceSlowAssignment
        expr: histogram_quantile(0.95, rate(pgsluice_wait_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One wait in twenty for a server of {{ $labels.database }} takes over 250 ms."

      - alert: PgsluiceNearClientLimit
        expr: pgbouncer_used_clients / pgbouncer_config_max_client_connections > 0.85
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of max_client_conn is in use. Run SHOW APPLICATIONS."

      - alert: PgsluiceErrors
        expr: rate(pgsluice_errors_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clients keep being refused or dropped: {{ $labels.reason }}."
