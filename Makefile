# Tools are built into bin/ at these versions, and stay out of go.mod.
LINT_VERSION    := v2.15.0
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
LINT            := $(CURDIR)/bin/$(LINT_VERSION)/golangci-lint
APIDIFF         := $(CURDIR)/bin/$(APIDIFF_VERSION)/apidiff

MODULE    := $(shell go list -m)
RACE      := $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
SOAK_TIME ?= 2m
FUZZ_TIME ?= 30s
# The tests that are left to make long.
LONG_POSTGRES    := FiveMillionRows|RandomCallsRunAs
LONG_INTEGRATION := Fleet|Processes|Replicas|ConnectionLimit|ThousandTenants|RandomPrograms|ThroughAWrapper|MigrationTools|AutoMigrate
# Loads in fake time, which the race detector slows down most. make test runs them without it, and make long with it.
FAKE_LOADS := RandomActions|SteadyLoad|SettleOnEqualShares|DialsForItsShare|CallsWorkAgain|OneDialAtATime|TwoHundredMembers|SharesFollowDemand
# Two SQLite drivers register one name, so one of them is built in only under another.
NCRUCES   := -tags ncruces -ldflags -X=github.com/ncruces/go-sqlite3/driver.driverName=ncruces
UPGRADED  := github.com/jackc/pgx/v5 github.com/go-sql-driver/mysql modernc.org/sqlite github.com/prometheus/client_golang \
	go.opentelemetry.io/otel go.opentelemetry.io/otel/sdk go.opentelemetry.io/otel/sdk/metric

.PHONY: demo quick test long newest fuzz mocks lint check api bench soak diagram

demo:
	@go run ./examples/demo $(ARGS)

# With -short, a test that needs a server is skipped.
quick:
	go test -short ./...

fuzz:
	go test ./postgres/internal/pgwire -run '^$$' -fuzz FuzzFrameReader -fuzztime $(FUZZ_TIME)
	go test ./postgres/internal/pgwire -run '^$$' -fuzz FuzzEditor -fuzztime $(FUZZ_TIME)
	go test ./internal/sqltext -run '^$$' -fuzz FuzzReaders -fuzztime $(FUZZ_TIME)

# go test hides the reasons for skips, so missing servers are listed first.
# The tests of postgres mostly wait for their server, so they start first, and the rest run beside them.
# The race detector would otherwise sleep for a second at the end of each package.
test: export GORACE := atexit_sleep_ms=0
test: mocks
	@go run $(RACE) ./internal/testkit/testdb/missing
	go test $(RACE) -skip '$(LONG_POSTGRES)|$(FAKE_LOADS)' ./postgres $$(go list ./... | grep -v /internal/fair)
	go test -short ./internal/fair . ./fleet
	cd integration && go test $(RACE) -skip '$(LONG_INTEGRATION)' .
	cd integration && go test $(NCRUCES) -run '^TestConformance$$/ncruces' .

# What would make test slow: fleets of real processes, large loads, the longest comparisons, simulations with the race detector, and more seeds.
long:
	cd integration && go test $(RACE) -timeout 30m -run '$(LONG_INTEGRATION)' .
	go test $(RACE) -run '$(LONG_POSTGRES)|$(FAKE_LOADS)' ./postgres . ./fleet
	go test $(RACE) -timeout 30m ./internal/fair
	go test -timeout 30m ./internal/fair -seeds 10 -days 20
	go test ./postgres -run Random -seeds 60

# go.mod names the oldest versions that work. This tests the code that uses other modules on their newest.
newest:
	mkdir -p bin && cp go.mod bin/newest.mod && cp go.sum bin/newest.sum
	go get -modfile bin/newest.mod $(addsuffix @latest,$(UPGRADED))
	go test -modfile bin/newest.mod -mod mod ./postgres/... ./internal/pgconfig ./fleet ./mysql ./sqlite ./otelpool ./prompool

mocks:
	go mod download
	go generate ./mocks

lint: $(LINT)
	go build ./... && go vet ./... && $(LINT) run
	cd integration && go build ./... && go vet ./... && $(LINT) run

# Fails if go.mod or the mocks are out of date, or the exported API has broken.
check: mocks $(APIDIFF)
	go mod tidy -diff
	cd integration && go mod tidy -diff
	git diff --exit-code -- mocks
	@broken=$$($(APIDIFF) -m -incompatible .ci/api.export $(MODULE) 2>bin/apidiff.log) || { cat bin/apidiff.log; exit 1; }; \
	test -z "$$broken" || { echo "incompatible API changes:"; echo "$$broken"; exit 1; }

# Records additions to the API, which are then protected too.
api: check
	GOFLAGS=-trimpath $(APIDIFF) -m -w .ci/api.export $(MODULE)

bench:
	cd integration && go run ./cmd/bench $(ARGS)

soak:
	cd integration && go run $(RACE) ./cmd/soak -time $(SOAK_TIME)

diagram: diagram.png

diagram.png: diagram.dot
	dot -Tpng -o $@ $<

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(APIDIFF):
	GOBIN=$(@D) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
