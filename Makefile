# Needs Go and make. Each target installs whatever else it needs.

export CGO_ENABLED := 0
# Property tests draw the same cases in every run.
export RAPID_SEED ?= 6472

LINTER_VERSION := v2.15.0
BIOME_VERSION := 2.6.11
TYPESCRIPT_VERSION := 7.1.2
LINTER := .tools/golangci-lint-$(LINTER_VERSION)
JS := .tools/js-$(BIOME_VERSION)-$(TYPESCRIPT_VERSION)
# Labs need root. Only the finished programs run as root, never the compiler.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
PREFIX ?= /usr/local
# The package is for amd64 or arm64.
ARCH = $(shell go env GOARCH)
FUZZTIME ?= 20s
# A soak runs once for each seed.
SEEDS = 1
DOMAINS = 30
TIME = 20m
# The folder of the CAIDA files that docs/performance.md names, if you have them.
override CAIDA := $(abspath $(CAIDA))
# ZONES may name a folder of more *.zone files, whose answers are compared with Knot's.
override ZONES := $(abspath $(ZONES))

# RACE=1 builds nira and its tests with the race detector, which needs a C compiler.
GO := $(if $(RACE),CGO_ENABLED=1) go
# These packages only compute, and take many times as long under it. Add none that imports sync:
# the linker may take that package's unwatched copy of sync.Map for all, and then every use of one looks like a race.
WAZEVO := github.com/tetratelabs/wazero/internal/engine/wazevo
UNWATCHED := $(WAZEVO)/backend/... $(WAZEVO)/ssa crypto/internal/fips140/edwards25519/field
# -race also checks conversions of pointers, which is no part of finding races. That stays on in our own code.
POINTERS := -gcflags=all=-d=checkptr=0 -gcflags=./...=
DETECT := $(if $(RACE),-race $(POINTERS) $(foreach package,$(UNWATCHED),-gcflags=$(package)=-race=false))
RACES := $(CURDIR)/bin/races
# A lab has far more daemons than the machine has processors, and one thread each saves a fifth of their time.
# The detector goes by the order of events, so it needs no two goroutines to run at once.
THREADS := $(if $(RACE),-threads 1)
# These packages' tests start first, so that none runs on alone at the end.
SLOWEST := ./internal/sim/study ./internal/interior/sandbox ./nrls

.PHONY: build modules install deb demo programs test test-units test-portable test-install lint portable packages xdp soak bench fuzz clean

build: $(if $(RACE),packages)
	$(GO) build $(DETECT) -o bin/nira ./cmd/nira

# The examples of docs/algorithms.md, and one that tests need for its faults.
modules:
	for source in examples/lowest-delay examples/widest-path examples/cost-risk examples/delay-applet internal/interior/sandbox/testdata/faulty; do \
		GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -ldflags=-s -o "bin/modules/$${source##*/}.wasm" "./$$source" || exit 1; \
	done

install: build
	$(SUDO) deploy/stage bin/nira "$(DESTDIR)" "$(PREFIX)"

# The program that runs here writes the man pages, even for another ARCH.
deb: build
	GOOS=linux GOARCH=$(ARCH) go build -ldflags='-s -w' -o bin/linux-$(ARCH)/nira ./cmd/nira
	NATIVE=bin/nira deploy/debian/build bin/linux-$(ARCH)/nira $(ARCH) dist

demo: build
	$(SUDO) bin/nira demo

# What the tests in labs run.
programs: packages build modules
	go build -o bin/ ./examples/...
	$(GO) test $(DETECT) -c -o bin/e2e.test ./internal/e2e

# What needs no lab runs side by side, since each part leaves a processor idle at times.
test: programs
	$(MAKE) --no-print-directory --jobs 3 --output-sync test-units lint test-portable test-install
	rm -rf "$(RACES)" && mkdir "$(RACES)"
	cd internal/e2e && $(SUDO) env CI="$$CI" NIRA_BUILT="$(CURDIR)/bin" GORACE="atexit_sleep_ms=0 log_path=$(RACES)/race" \
		../../bin/e2e.test -test.parallel=6 $(if $(V),-test.v) $(THREADS) -test.timeout=1h
	@! $(SUDO) grep -rh '' "$(RACES)" # a daemon that finds a race goes on, and leaves its report here

test-units: packages
	CAIDA="$(CAIDA)" ZONES="$(ZONES)" $(GO) test $(DETECT) -p 4 -count=1 $(if $(CAIDA),-tags caida) $(SLOWEST) $$(go list ./... | grep -v /e2e)

test-portable: packages
	ZONES="$(ZONES)" go test -count=1 -tags portable ./cmd/nira ./nrls

test-install:
	.ci/install bin/installed

lint: packages portable $(LINTER) $(JS)
	$(LINTER) run
	$(JS)/node_modules/.bin/biome ci --error-on-warnings
	$(JS)/node_modules/.bin/tsc
	shellcheck .ci/* internal/e2e/testdata/boot deploy/stage $(filter-out %/control,$(wildcard deploy/debian/*))
	go mod tidy -diff

portable:
	for system in linux/arm64 darwin/arm64 windows/amd64; do \
		GOOS=$${system%/*} GOARCH=$${system#*/} go build -o /dev/null ./cmd/nira || exit 1; \
	done

packages:
	.ci/packages

$(LINTER):
	GOBIN="$(CURDIR)/.tools" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)
	mv .tools/golangci-lint $@

# The object is committed, so that building needs no clang. A test compiles it again, and compares.
xdp: packages
	XDP_WRITE=1 go test -count=1 ./internal/backend/xdp -run TestTheObjectIsThatOfTheSource

# Only the linters of the page need Node.
$(JS): | packages
	npm install --prefix $@.new --no-audit --no-fund @biomejs/biome@$(BIOME_VERSION) typescript@$(TYPESCRIPT_VERSION)
	mv $@.new $@

soak: programs
	cd internal/e2e && for seed in $(SEEDS); do \
		$(SUDO) env CI=1 NIRA_BUILT="$(CURDIR)/bin" ../../bin/e2e.test -test.v -test.run '^TestSoak$$' -test.timeout 0 \
			-soak.seed $$seed -soak.domains $(DOMAINS) -soak.time $(TIME) || exit 1; \
	done

bench: packages build modules
	go build -o bin/bench ./internal/bench
	$(SUDO) bin/bench -nira bin/nira -caida "$(CAIDA)" $(BENCH)

fuzz:
	@grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r package name; do \
		go test "$$package" -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) || exit 1; \
	done

clean:
	rm -rf bin dist .tools
