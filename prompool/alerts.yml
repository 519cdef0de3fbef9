# Alert rules for a pool that package prompool exports. Add this file to rule_files.
# A planned pause and clients that hang up fire none of them.
groups:
  - name: connectionpool
    rules:
      - alert: ConnectionPoolStarved
        expr: rate(connectionpool_starved_total[2m]) > 0
        for: 3m
        labels:
          severity: page
        annotations:
          summary: Calls to the pool {{ $labels.db_name }} run out of time while they wait for a connection.
          description: The calls' errors and the pool's page say why they wait.

      - alert: ConnectionPoolShedsLoad
        expr: sum without (cause) (rate(connectionpool_refused_total{cause=~"exhausted|overloaded"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The pool {{ $labels.db_name }} refuses calls under FailFast, MaxPending or QueueTarget.

      - alert: ConnectionPoolDialsFail
        expr: rate(connectionpool_dial_errors_total[2m]) > 0.5 * rate(connectionpool_dials_total[2m])
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Most dials of the pool {{ $labels.db_name }} fail.
