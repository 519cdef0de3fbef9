package prompool_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/prompool"
)

// These types are the parts of a promtool test. It reads YAML, of which JSON is a subset.
type (
	inputSeries struct {
		Series string `json:"series"`
		Values string `json:"values"`
	}
	sample struct {
		Labels string `json:"labels"`
		Value  int    `json:"value"`
	}
	expectation struct {
		Expr    string   `json:"expr"`
		At      string   `json:"eval_time"`
		Samples []sample `json:"exp_samples"`
	}
	ruleTest struct {
		Interval string        `json:"interval"`
		Input    []inputSeries `json:"input_series"`
		Expected []expectation `json:"promql_expr_test"`
	}
)

// scrape calls a pool every 30 s of fake time for ten minutes, and returns what Prometheus would have stored.
func scrape(t *testing.T, cfg cp.Config, setUp func(dialertest.Tenant, *fake.Server), call func(dialertest.Tenant)) (input []inputSeries) {
	values := make(map[string]string)
	synctest.Test(t, func(t *testing.T) {
		server := new(fake.Server)
		p := dialertest.OpenWith(t, cp.Details{Database: "a"}, cfg, fakedialer.New(server, fakedialer.Full))
		setUp(p, server)
		for range 21 {
			call(p)
			for key, value := range gather(t, prompool.NewCollector("main", p.ConnectionPool)) {
				if cause, ok := strings.CutPrefix(key, "connectionpool_refused_total "); ok {
					key = fmt.Sprintf("connectionpool_refused_total{cause=%q}", cause)
				}
				if !strings.Contains(key, " ") {
					values[key] += fmt.Sprint(value, " ")
				}
			}
			time.Sleep(30 * time.Second)
		}
	})
	for series, text := range values {
		input = append(input, inputSeries{series, strings.TrimSpace(text)})
	}
	return input
}

func TestAlerts(t *testing.T) {
	testdb.SkipIfShort(t)
	promtool, err := testdb.Find("promtool")
	testdb.Require(t, err)
	rules, err := filepath.Abs("alerts.yml")
	require.NoError(t, err)

	hold := func(p dialertest.Tenant, _ *fake.Server) { p.Hold() }
	ask := func(p dialertest.Tenant) { _ = p.Try(context.Background(), "q") }
	for name, c := range map[string]struct {
		failFast bool
		setUp    func(dialertest.Tenant, *fake.Server)
		call     func(dialertest.Tenant)
		fires    string
	}{
		"all is well": {setUp: func(dialertest.Tenant, *fake.Server) {}, call: ask},
		"starvation":  {setUp: hold, call: ask, fires: "ConnectionPoolStarved"},
		"refusals":    {failFast: true, setUp: hold, call: ask, fires: "ConnectionPoolShedsLoad"},
		"failing dials": {call: ask, fires: "ConnectionPoolDialsFail", setUp: func(_ dialertest.Tenant, server *fake.Server) {
			server.On(fake.Op{Name: "dial"}, fake.Fail(errors.New("down")))
		}},
		"a pause": {call: ask, setUp: func(p dialertest.Tenant, _ *fake.Server) { _, _ = p.Pause(context.Background(), p.Database) }},
		"clients hang up": {setUp: hold, call: func(p dialertest.Tenant) {
			ctx, hangUp := context.WithCancel(context.Background())
			defer hangUp()
			time.AfterFunc(time.Millisecond, hangUp)
			_ = p.Try(ctx, "q")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			firing := expectation{Expr: `count by (alertname) (ALERTS{alertstate="firing"})`, At: "10m"}
			if c.fires != "" {
				firing.Samples = []sample{{fmt.Sprintf("{alertname=%q}", c.fires), 1}}
			}
			input := scrape(t, cp.Config{MaxConnections: 1, AcquireTimeout: time.Second, FailFast: c.failFast}, c.setUp, c.call)
			text, err := json.Marshal(struct {
				Rules []string   `json:"rule_files"`
				Tests []ruleTest `json:"tests"`
			}{[]string{rules}, []ruleTest{{"30s", input, []expectation{firing}}}})
			require.NoError(t, err)
			file := filepath.Join(t.TempDir(), "test.yml")
			require.NoError(t, os.WriteFile(file, text, 0o600))
			out, err := exec.Command(promtool, "test", "rules", file).CombinedOutput()
			require.NoError(t, err, "%s", out)
		})
	}
}
