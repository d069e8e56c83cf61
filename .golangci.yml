version: "2"
run:
  tests: true
  build-tags: [e2e]
  timeout: 20m
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
  settings:
    depguard:
      rules:
        engine:
          # The same engine runs in a cluster, in local mode and in virtual time.
          files:
            - "**/pkg/**"
            - "**/agent/*.go"
            - "**/agent/{internal,nbd,peer,volume}/**"
            - "**/internal/{pool,pki}/**"
          deny:
            - {pkg: k8s.io, desc: the data path does not import Kubernetes}
            - {pkg: sigs.k8s.io, desc: the data path does not import Kubernetes}
        libraries:
          files: ["**/pkg/**", "**/api/**"]
          deny:
            - {pkg: github.com/paceline-io/paceline/agent, desc: imports point from agent to pkg and api}
            - {pkg: github.com/paceline-io/paceline/controllers, desc: imports point from controllers to pkg and api}
    forbidigo:
      forbid:
        - {pattern: '^synctest\.Test$', msg: 'it can crash the race detector; use testenv.InVirtualTime'}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/paceline-io/paceline]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
