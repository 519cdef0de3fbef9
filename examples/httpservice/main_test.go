package main

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

// With asService set, the test binary is the service.
const asService = "HTTPSERVICE_TEST_PROCESS"

func TestMain(m *testing.M) {
	if os.Getenv(asService) != "" {
		main()
		return
	}
	goleak.VerifyTestMain(m)
}

// serve runs the service as a process until the test ends. call returns the status and the body of an answer.
func serve(t *testing.T) (call func(method, path, body string) string) {
	process := exec.Command(os.Args[0], "-addr", "127.0.0.1:0", "-dir", t.TempDir())
	process.Env = append(os.Environ(), asService+"=1")
	output, err := process.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, process.Start())
	log := bufio.NewReader(output)
	t.Cleanup(func() {
		http.DefaultClient.CloseIdleConnections()
		assert.NoError(t, process.Process.Signal(os.Interrupt))
		rest, _ := io.ReadAll(log)
		assert.NoError(t, process.Wait(), string(rest))
	})
	line, err := log.ReadString('\n')
	require.NoError(t, err)
	_, addr, _ := strings.Cut(strings.TrimSpace(line), "serving on ")
	return func(method, path, body string) string {
		request, err := http.NewRequest(method, "http://"+addr+path, strings.NewReader(body))
		require.NoError(t, err)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return strings.TrimSpace(response.Status + " " + string(text))
	}
}

func TestOnSQLite(t *testing.T) {
	t.Setenv("DATABASE_URL", "")
	call := serve(t)
	tenants := []string{"acme", "globex"}
	for _, tenant := range tenants {
		assert.Equal(t, "200 OK", call("PUT", "/"+tenant, ""))
		assert.Equal(t, "201 Created", call("POST", "/"+tenant+"/notes", "for "+tenant))
	}
	for _, tenant := range tenants {
		assert.Equal(t, `200 OK ["for `+tenant+`"]`, call("GET", "/"+tenant+"/notes", ""))
	}
	assert.Equal(t, "404 Not Found no such tenant", call("GET", "/nobody/notes", ""))
}

func TestTwoProcessesWithAReplica(t *testing.T) {
	primary := testdb.Own(t, testdb.StartPostgres)
	d := primary.Tenant(t)
	replica, err := primary.StartReplica()
	testdb.Require(t, err)
	t.Cleanup(replica.Stop)
	t.Setenv("DATABASE_URL", testdb.PostgresDSN(primary.ConnString(), d))
	t.Setenv("REPLICA_URL", replica.ConnString())

	call, callOther := serve(t), serve(t)
	for _, path := range []string{"/acme/notes", "/shared%20database/notes"} {
		assert.Equal(t, "404 Not Found no such tenant", call("POST", path, "early"))
	}
	for _, tenant := range []string{"/acme", "/globex"} {
		assert.Equal(t, "200 OK", call("PUT", tenant, ""))
		assert.Equal(t, "200 OK", callOther("PUT", tenant, ""))
		assert.Equal(t, "201 Created", call("POST", tenant+"/notes", tenant))
	}
	dialertest.Eventually(t, "the replica has it", func() bool { return call("GET", "/globex/notes", "") == `200 OK ["/globex"]` })
	assert.Equal(t, 1, replica.Sessions(t, d.Auth.User, "%"))
	dialertest.Eventually(t, "the other has found it", func() bool { return callOther("GET", "/acme/notes", "") == `200 OK ["/acme"]` })
}
