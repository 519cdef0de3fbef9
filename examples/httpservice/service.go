package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net/http"
	"regexp"

	"github.com/connectionpool/connectionpool"
)

type tenantKey struct{}

var tenantName = regexp.MustCompile(`^[a-z]{1,40}$`)

// A service has one handle for all tenants. Its queries never name one.
type service struct {
	pool   *connectionpool.ConnectionPool
	closer io.Closer // of the pool, or of its place in a fleet
	db     *sql.DB
	mux    *http.ServeMux
}

func newService(pool *connectionpool.ConnectionPool, login connectionpool.Auth) *service {
	s := &service{pool: pool, closer: pool, mux: http.NewServeMux()}
	s.db = pool.DBFunc(func(ctx context.Context) (connectionpool.Details, error) {
		name, ok := ctx.Value(tenantKey{}).(string)
		if !ok {
			return connectionpool.Details{}, errors.New("no tenant in the context")
		}
		return connectionpool.Details{Auth: login, Database: name}, nil
	})
	s.mux.Handle("POST /{tenant}/notes", handler(s.add))
	s.mux.Handle("GET /{tenant}/notes", handler(s.list))
	return s
}

// A handler serves a request that has its tenant in its context.
type handler func(http.ResponseWriter, *http.Request) error

// ServeHTTP trusts the path. A real service would check here that the caller may act for the tenant.
func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := connectionpool.ErrUnknownTenant
	if name := r.PathValue("tenant"); tenantName.MatchString(name) {
		ctx := context.WithValue(r.Context(), tenantKey{}, name)
		ctx = context.WithValue(ctx, connectionpool.ContextRequestID, r.Header.Get("X-Request-Id"))
		err = h(w, r.WithContext(ctx))
	}
	switch {
	case err == nil:
	case errors.Is(err, connectionpool.ErrUnknownTenant):
		http.Error(w, "no such tenant", http.StatusNotFound)
	case errors.Is(err, connectionpool.ErrAcquireTimeout), errors.Is(err, connectionpool.ErrPoolExhausted):
		w.Header().Set("Retry-After", "1")
		http.Error(w, "busy", http.StatusServiceUnavailable)
	default:
		log.Print(err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	}
}

func (s *service) add(w http.ResponseWriter, r *http.Request) error {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<16))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil
	}
	if _, err := s.db.ExecContext(r.Context(), "INSERT INTO notes VALUES ($1)", string(text)); err != nil {
		return err
	}
	w.WriteHeader(http.StatusCreated)
	return nil
}

// list reads from the replica, so it may lack the latest notes.
func (s *service) list(w http.ResponseWriter, r *http.Request) error {
	rows, err := s.db.QueryContext(connectionpool.WithTarget(r.Context(), "replica"), "SELECT text FROM notes")
	if err != nil {
		return err
	}
	defer rows.Close()
	notes := []string{}
	for rows.Next() {
		var note string
		if err := rows.Scan(&note); err != nil {
			return err
		}
		notes = append(notes, note)
	}
	if err := rows.Err(); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(notes)
}
