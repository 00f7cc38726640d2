# Prometheus alert rules for both services. docs/observability.md describes the metrics.
# They assume scrape jobs named s3shield and xks, each pointed at the admin port.
groups:
  - name: s3shield-and-xks
    rules:
      - alert: ShieldDown
        expr: up{job=~"s3shield|xks"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      - alert: ShieldKeyServiceFailing
        # A disabled or unknown key is the tenant's doing, and is not counted.
        expr: |
          sum by (job, provider) (rate(s3shield_key_calls_total{outcome=~"Provider.*"}[5m]))
            / sum by (job, provider) (rate(s3shield_key_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of calls to the key provider {{ $labels.provider }} fail."

      - alert: ShieldReloadFailed
        expr: config_reload_failed{job=~"s3shield|xks"} == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and would not restart with it."

      - alert: ShieldWorkersDying
        expr: increase(worker_restarts_total{job=~"s3shield|xks"}[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "Workers of {{ $labels.instance }} keep dying. Its log says how."

      - alert: ShieldLogLinesDropped
        expr: increase(log_lines_dropped_total{job=~"s3shield|xks"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The log of {{ $labels.instance }} is blocked or its disk is full."

      - alert: ShieldDescriptorsLow
        expr: process_open_fds{job=~"s3shield|xks"} / process_max_fds > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its open-file limit."

  - name: s3shield
    rules:
      - alert: S3ShieldErrors
        expr: |
          sum by (job) (rate(s3shield_requests_total{status=~"500|502|503|504"}[5m]))
            / sum by (job) (rate(s3shield_requests_total[5m])) > 0.02
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 2% of S3 requests fail with a server error.

      - alert: S3ShieldDamagedObject
        # The series starts at 1, which increase() alone would miss.
        expr: |
          increase(s3shield_broken_responses_total{cause="damaged"}[1h]) > 0
            or (s3shield_broken_responses_total{cause="damaged"} > 0
              unless s3shield_broken_responses_total offset 1h)
        labels: { severity: critical }
        annotations:
          summary: 'A stored object failed authentication. Its access line has "broken":"damaged".'

      - alert: S3ShieldJournalFailing
        expr: rate(s3shield_journal_failures_total[5m]) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The key journal's {{ $labels.work }} keeps failing. Check the config bucket."

      - alert: S3ShieldJournalUnreadable
        expr: s3shield_journal_unreadable_files_total > 0
        labels: { severity: warning }
        annotations:
          summary: A file of the key journal is damaged, or is from a later release.

      - alert: S3ShieldEnvelopesHealed
        expr: increase(s3shield_envelopes_healed_total[1h]) > 10
        labels: { severity: warning }
        annotations:
          summary: Key tags keep going missing. Something may be rewriting tags behind the proxy.

      - alert: S3ShieldMappingStale
        expr: s3shield_mapping_stale == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} uses an old mapping, so new rules encrypt nothing."

  - name: xks
    rules:
      - alert: XksKeyManagerUnhealthy
        expr: xks_key_manager_health < 2
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The key manager {{ $labels.provider }} is degraded or unavailable."

      - alert: XksErrors
        expr: |
          sum by (job) (rate(xks_requests_total{outcome=~"(Internal|DependencyTimeout)Exception"}[5m]))
            / sum by (job) (rate(xks_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of KMS's requests fail with a server error.

      - alert: XksSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(xks_request_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of requests take 100 ms. KMS gives up at 250 ms, the network included.

      - alert: XksAuthenticationFailing
        expr: rate(xks_requests_total{outcome="AuthenticationFailedException"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Requests to {{ $labels.store }} fail authentication. Check credentials and clock."

      - alert: XksAuditFailing
        expr: |
          increase(xks_audit_write_failures_total[5m]) > 0
            or increase(xks_audit_unrecorded_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit log, and will refuse requests."
