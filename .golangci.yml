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
            - "**/agent/{internal,mounter,nbd,peer,volume}/**"
            - "**/internal/{base,nodecache,pki,pool,rpc}/**"
          deny:
            - {pkg: github.com/paceline-io/paceline/api, desc: the data path does not import Kubernetes}
            - {pkg: github.com/paceline-io/paceline/internal/kube, desc: the data path does not import Kubernetes}
            - {pkg: k8s.io, desc: the data path does not import Kubernetes}
            - {pkg: sigs.k8s.io, desc: the data path does not import Kubernetes}
        # The layers of docs/code.md, from the top. Each is denied those above it.
        layer-local:
          files: ["**/internal/local/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
        layer-node:
          files: ["**/internal/node/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
        layer-engine:
          files: ["**/agent/**", "**/controllers/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
        layer-kube:
          files: ["**/internal/kube/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
            - {pkg: github.com/paceline-io/paceline/agent}
            - {pkg: github.com/paceline-io/paceline/controllers}
        layer-rpc:
          files: ["**/internal/rpc/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
            - {pkg: github.com/paceline-io/paceline/agent}
            - {pkg: github.com/paceline-io/paceline/controllers}
            - {pkg: github.com/paceline-io/paceline/internal/kube}
        layer-csi:
          files: ["**/internal/csi/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
            - {pkg: github.com/paceline-io/paceline/agent}
            - {pkg: github.com/paceline-io/paceline/controllers}
            - {pkg: github.com/paceline-io/paceline/internal/kube}
            - {pkg: github.com/paceline-io/paceline/internal/rpc}
        layer-shared:
          files: ["**/internal/nodecache/**", "**/internal/pki/**", "**/internal/pool/**", "**/internal/trace/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
            - {pkg: github.com/paceline-io/paceline/agent}
            - {pkg: github.com/paceline-io/paceline/controllers}
            - {pkg: github.com/paceline-io/paceline/internal/kube}
            - {pkg: github.com/paceline-io/paceline/internal/rpc}
            - {pkg: github.com/paceline-io/paceline/internal/csi}
        layer-base:
          files: ["**/internal/base/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/cli}
            - {pkg: github.com/paceline-io/paceline/internal/local}
            - {pkg: github.com/paceline-io/paceline/internal/node/}
            - {pkg: github.com/paceline-io/paceline/agent}
            - {pkg: github.com/paceline-io/paceline/controllers}
            - {pkg: github.com/paceline-io/paceline/internal/kube}
            - {pkg: github.com/paceline-io/paceline/internal/rpc}
            - {pkg: github.com/paceline-io/paceline/internal/csi}
            - {pkg: github.com/paceline-io/paceline/internal/nodecache}
            - {pkg: github.com/paceline-io/paceline/internal/pki}
            - {pkg: github.com/paceline-io/paceline/internal/pool}
            - {pkg: github.com/paceline-io/paceline/internal/trace}
        layer-libraries:
          files: ["**/pkg/**", "**/api/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal}
        product:
          files: ["**/{agent,api,cmd,controllers,internal,pkg}/**", "!**/internal/testenv/**", "!$test"]
          deny:
            - {pkg: github.com/paceline-io/paceline/internal/testenv, desc: it is for tests}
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
